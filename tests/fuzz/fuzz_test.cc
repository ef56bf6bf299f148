// The fuzz targets on seeded random input, for builds without libFuzzer.
#include <sys/resource.h>

#include <map>

#include "tests/fuzz/targets.h"
#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr uint64_t kInputs = 200;
#else
constexpr uint64_t kInputs = 1000;

// A huge allocation then throws, even if it is never touched. A sanitizer needs the address space.
[[maybe_unused]] const int kLimited = [] {
  const rlimit limit{512 * kMiB, 512 * kMiB};
  return setrlimit(RLIMIT_AS, &limit);
}();
#endif

std::map<FuzzOutcome, uint64_t> Feed(FuzzOutcome (*target)(Bytes)) {
  std::mt19937_64 random(Seed());
  std::map<FuzzOutcome, uint64_t> outcomes;
  for (uint64_t left = NumberFromEnvironment("PANGOLIN_FUZZ_INPUTS", kInputs); left > 0; --left) {
    ++outcomes[target(AsBytes(RandomBytes(random, 400)))];
  }
  return outcomes;
}

// Were the checksums wrong, the forgeries would all be repaired or ignored, and meet no error.
TEST(Fuzz, ForgedMetadataIsRefusedOrServed) { EXPECT_EQ(Feed(FuzzImage).size(), 3); }

TEST(Fuzz, AForgedLogIsRefusedOrReplayed) { EXPECT_EQ(Feed(FuzzLog).size(), 3); }

TEST(Fuzz, AForgedIndexGivesErrors) {
  const auto outcomes = Feed(FuzzStore);
  EXPECT_TRUE(outcomes.contains(FuzzOutcome::kErrors) && outcomes.contains(FuzzOutcome::kNoErrors));
}

}  // namespace
}  // namespace pangolin::test
