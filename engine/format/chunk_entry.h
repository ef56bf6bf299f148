// What the chunk table says of one chunk.
#pragma once

#include <cstdint>

#include "engine/format/layout.h"
#include "engine/format/size_class.h"

namespace pangolin {

// Counts the data chunks of all zones, in order.
using ChunkIndex = uint32_t;

// A kind in the low 4 bits, then three fields of 20 bits.
class ChunkEntry {
 public:
  enum class Kind : uint8_t {
    kFree = 0,        // outside parity
    kRun = 1,         // equal slots; those from used() on are outside parity
    kExtent = 2,      // part of one large object
    kDeadExtent = 3,  // part of a freed one, still inside parity
    kUnknown = 4,     // both copies of its entry were lost; outside parity, never handed out
  };

  ChunkEntry() = default;
  explicit ChunkEntry(uint64_t packed) : packed_(packed) {}

  static ChunkEntry Run(uint32_t slot_bytes, uint32_t used, uint32_t live) {
    return {Kind::kRun, slot_bytes, used, live};
  }
  static ChunkEntry Extent(uint32_t position, uint32_t length) {
    return {Kind::kExtent, position, length, 0};
  }
  static ChunkEntry DeadExtent(uint32_t position, uint32_t length) {
    return {Kind::kDeadExtent, position, length, 0};
  }
  static ChunkEntry Unknown() { return {Kind::kUnknown, 0, 0, 0}; }

  [[nodiscard]] uint64_t packed() const { return packed_; }
  [[nodiscard]] Kind kind() const { return static_cast<Kind>(packed_ & 0xf); }
  [[nodiscard]] bool is_run() const { return kind() == Kind::kRun; }
  [[nodiscard]] bool in_extent() const {
    return kind() == Kind::kExtent || kind() == Kind::kDeadExtent;
  }

  [[nodiscard]] uint32_t slot_bytes() const { return Field(0); }
  [[nodiscard]] uint32_t used() const { return Field(1); }
  [[nodiscard]] uint32_t live() const { return Field(2); }

  // In chunks: this one's place in its extent, and the extent's length.
  [[nodiscard]] uint32_t position() const { return Field(0); }
  [[nodiscard]] uint32_t length() const { return Field(1); }

  // The prefix of the chunk that parity and checksums cover. The rest counts as zero.
  [[nodiscard]] uint64_t covered_bytes() const {
    if (is_run()) return uint64_t{slot_bytes()} * used();
    return in_extent() ? kChunkBytes : 0;
  }
  [[nodiscard]] uint64_t allocated_bytes() const {
    if (is_run()) return uint64_t{slot_bytes()} * live();
    return kind() == Kind::kExtent || kind() == Kind::kUnknown ? kChunkBytes : 0;
  }

  // Whether this can be the entry of chunk `index` in a zone of `zone_chunks` data chunks.
  [[nodiscard]] bool IsValidAt(uint32_t index, uint32_t zone_chunks) const {
    if (is_run()) {
      return slot_bytes() <= kMaxSlotBytes &&
             kSlotSizes[SizeClassOf(slot_bytes())] == slot_bytes() && used() > 0 &&
             used() <= SlotsPerChunk(slot_bytes()) && live() <= used();
    }
    if (in_extent()) {
      return position() < length() && position() <= index &&
             index - position() + length() <= zone_chunks;
    }
    return *this == ChunkEntry() || *this == Unknown();
  }

  bool operator==(const ChunkEntry&) const = default;

 private:
  ChunkEntry(Kind kind, uint64_t first, uint64_t second, uint64_t third)
      : packed_(static_cast<uint64_t>(kind) | first << 4 | second << 24 | third << 44) {}

  [[nodiscard]] uint32_t Field(int index) const { return (packed_ >> (4 + 20 * index)) & 0xfffff; }

  uint64_t packed_ = 0;
};

}  // namespace pangolin
