// The slot sizes that a run may have.
#pragma once

#include <array>
#include <cstdint>

#include "engine/format/layout.h"

namespace pangolin {

inline constexpr uint32_t kGranuleBytes = 16;

// Steps of 16 bytes to 256, then of about an eighth, each the largest that gives its slot count.
inline constexpr auto kSlotSizes = std::to_array<uint32_t>(
    {32,   48,   64,   80,   96,   112,  128,   144,   160,   176,   192,  208,  224,  240,
     256,  288,  320,  368,  400,  448,  512,   576,   640,   736,   816,  896,  1024, 1168,
     1296, 1488, 1632, 1808, 2048, 2336, 2608,  2976,  3264,  3632,  4096, 4368, 4672, 5040,
     5456, 5952, 6544, 7280, 8192, 9360, 10912, 13104, 16384, 21840, 32768});
inline constexpr uint32_t kSizeClasses = kSlotSizes.size();
inline constexpr uint32_t kMaxSlotBytes = kSlotSizes.back();

// The smallest class with slots of `slot_bytes` or more, which must be at most kMaxSlotBytes.
inline uint32_t SizeClassOf(uint64_t slot_bytes) {
  static constexpr auto kClassOfGranules = [] {
    std::array<uint8_t, kMaxSlotBytes / kGranuleBytes + 1> classes{};
    uint8_t size_class = 0;
    for (uint32_t granules = 0; granules < classes.size(); ++granules) {
      if (kSlotSizes[size_class] < granules * kGranuleBytes) ++size_class;
      classes[granules] = size_class;
    }
    return classes;
  }();
  return kClassOfGranules[DivideUp(slot_bytes, kGranuleBytes)];
}

inline uint32_t SlotsPerChunk(uint32_t slot_bytes) {
  return static_cast<uint32_t>(kChunkBytes) / slot_bytes;
}

}  // namespace pangolin
