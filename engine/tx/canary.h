// Guards on both sides of a micro-buffer.
#pragma once

#include <cstdint>

#include <sanitizer/asan_interface.h>

#include "engine/base/bytes.h"

namespace pangolin {

inline constexpr uint64_t kCanaryBytes = 16;

// Depends on the address, so that bytes copied from another micro-buffer's edge do not pass.
inline __uint128_t CanaryFor(const std::byte* at) {
  const uint64_t word =
      reinterpret_cast<uintptr_t>(at) * 0x9e3779b97f4a7c15ULL | 0x8080808080808080;
  return __uint128_t{word} << 64 | word;
}

// AddressSanitizer reports the overrun itself; without it, the commit finds the canary changed.
inline void PlaceCanaries(MutableBytes guarded) {
  for (std::byte* at : {guarded.data() - kCanaryBytes, guarded.data() + guarded.size()}) {
    StoreAs(at, CanaryFor(at));
    ASAN_POISON_MEMORY_REGION(at, kCanaryBytes);
  }
}

// Leaves zeros in their place, and returns whether they were intact.
inline bool RemoveCanaries(MutableBytes guarded) {
  bool intact = true;
  for (std::byte* at : {guarded.data() - kCanaryBytes, guarded.data() + guarded.size()}) {
    ASAN_UNPOISON_MEMORY_REGION(at, kCanaryBytes);
    intact = intact && LoadAs<__uint128_t>(at) == CanaryFor(at);
    StoreAs(at, __uint128_t{0});
  }
  return intact;
}

}  // namespace pangolin
