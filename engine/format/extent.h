// The inside of an extent: whole chunks that hold one object too large for a slot.
#pragma once

#include <cstdint>

#include "engine/format/layout.h"

namespace pangolin {

// A table of slots, then the object's bytes in one piece. The first slot holds the object's type
// and size. Each of the others holds the checksums of 60 segments, and a segment is one page.
class ExtentShape {
 public:
  static constexpr uint32_t kSlotBytes = 256;
  static constexpr uint64_t kSumsPerSlot = (kSlotBytes - sizeof(SlotHeader)) / sizeof(uint32_t);

  ExtentShape(uint64_t start, uint32_t chunks) : start_(start), chunks_(chunks) {}

  // The fewest chunks that hold `size` bytes.
  static uint64_t ChunksFor(uint64_t size) {
    uint64_t chunks = DivideUp(size, kChunkBytes);
    while (chunks * kChunkBytes - TableBytes(chunks) < size) ++chunks;
    return chunks;
  }

  [[nodiscard]] uint32_t chunks() const { return chunks_; }
  [[nodiscard]] Range whole() const { return {start_, chunks_ * kChunkBytes}; }
  [[nodiscard]] Range table() const { return {start_, TableBytes(chunks_)}; }
  [[nodiscard]] Range payload() const { return {table().end(), whole().length - table().length}; }

  // For the segment at pool offset `segment`: its table slot, and its checksum's place in that.
  [[nodiscard]] uint64_t SumSlotOf(uint64_t segment) const {
    return start_ + (1 + IndexOf(segment) / kSumsPerSlot) * kSlotBytes;
  }
  [[nodiscard]] uint64_t SumPlaceOf(uint64_t segment) const {
    return sizeof(SlotHeader) + IndexOf(segment) % kSumsPerSlot * sizeof(uint32_t);
  }

 private:
  static uint64_t TableBytes(uint64_t chunks) {
    return RoundUp((1 + DivideUp(chunks * kPagesPerChunk, kSumsPerSlot)) * kSlotBytes, kPageBytes);
  }
  [[nodiscard]] uint64_t IndexOf(uint64_t segment) const {
    return (segment - payload().offset) / kPageBytes;
  }

  uint64_t start_;
  uint32_t chunks_;
};

}  // namespace pangolin
