// libFuzzer's entry point. The build defines which target it runs.
#include <cstddef>
#include <cstdint>

#include "tests/fuzz/targets.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  pangolin::test::PANGOLIN_FUZZ_TARGET(std::as_bytes(std::span(data, size)));
  return 0;
}
