// Every checksum in a pool.
#pragma once

#include <cstdint>
#include <optional>

#include <pangolin/health.h>

#include "engine/base/bytes.h"
#include "engine/format/layout.h"

namespace pangolin {

// CRC-32C without the usual inversions.
uint32_t Crc32c(Bytes bytes, uint32_t seed);

uint32_t SuperblockChecksum(const Superblock& superblock);
// The same pool's superblock in another format version.
inline Superblock InFormat(Superblock superblock, uint32_t version) {
  superblock.format_version = version;
  superblock.checksum = SuperblockChecksum(superblock);
  return superblock;
}

// Sums depend on the pool and the offset, so zeroed, foreign and misplaced bytes fail. They are
// stored through an invertible non-linear mix: a plain CRC is linear, as parity is, and would
// accept the XOR of three valid slots.
class Checksums {
 public:
  // `for_objects` is empty if objects have no checksums, which then are all zero.
  explicit Checksums(uint64_t seed, std::optional<ChecksumKind> for_objects = ChecksumKind::kCrc32c)
      : seed_(seed), for_objects_(for_objects) {}

  // For logs and metadata.
  [[nodiscard]] uint32_t Sum(uint64_t offset, Bytes bytes) const {
    return Mix32(Crc32c(bytes, static_cast<uint32_t>(Mix64(seed_ ^ offset))));
  }

  // For a page that begins with a RecordFrame, and whose first copy lies at `offset`.
  [[nodiscard]] uint32_t FrameSum(uint64_t offset, Bytes page) const {
    return Sum(offset, page.subspan(sizeof(RecordFrame::checksum)));
  }

  // For the body of a slot, or a segment.
  [[nodiscard]] uint32_t ObjectSum(uint64_t offset, Bytes bytes) const {
    if (for_objects_ == ChecksumKind::kCrc32c) return Sum(offset, bytes);
    return for_objects_ ? AdlerSum(offset, bytes) : 0;
  }

  // What an ObjectSum becomes when `before` is replaced by `after`, with `trailing_bytes` (whole
  // granules, less than a slot) following them. Takes time in proportion to the change.
  [[nodiscard]] uint32_t Patch(uint32_t sum, Bytes before, Bytes after,
                               uint64_t trailing_bytes) const;

  [[nodiscard]] uint64_t TableCheck(uint64_t chunk, uint64_t packed) const {
    return Mix64(Mix64(~seed_ ^ chunk) ^ packed);
  }

  [[nodiscard]] uint32_t HeaderCheck(Range slot, const SlotHeader& header) const {
    const uint64_t first = header.body_sum | uint64_t{header.type} << 32;
    const uint64_t second =
        header.size | static_cast<uint64_t>(header.state) << 16 | slot.length << 32;
    return Mix64(Mix64(Mix64(seed_ + slot.offset) ^ first) ^ second) >> 32;
  }

  [[nodiscard]] bool HeaderHolds(Range slot, const SlotHeader& header) const {
    return header.check == HeaderCheck(slot, header) &&
           header.size + sizeof header <= slot.length && header.state >= SlotState::kLive &&
           header.state <= SlotState::kExtentSums;
  }

  [[nodiscard]] bool SlotHolds(uint64_t offset, Bytes slot) const {
    const auto header = LoadAs<SlotHeader>(slot.data());
    return HeaderHolds({offset, slot.size()}, header) &&
           header.body_sum == ObjectSum(offset, slot.subspan(sizeof header));
  }

  // Writes the header of a slot whose body is complete.
  void SealSlot(uint64_t offset, MutableBytes slot, SlotState state, uint32_t type,
                uint64_t size) const {
    SealHeader({offset, slot.size()}, slot.data(),
               ObjectSum(offset, slot.subspan(sizeof(SlotHeader))), state, type, size);
  }
  void SealHeader(Range slot, std::byte* to, uint32_t body_sum, SlotState state, uint32_t type,
                  uint64_t size) const {
    SlotHeader header{body_sum, type, static_cast<uint16_t>(size), state};
    header.check = HeaderCheck(slot, header);
    StoreAs(to, header);
  }

 private:
  [[nodiscard]] uint32_t AdlerSum(uint64_t offset, Bytes bytes) const;
  static uint32_t Unmix32(uint32_t value);
  static uint32_t Mix32(uint32_t value) {
    value = (value ^ value >> 16) * 0x85ebca6bU;
    value = (value ^ value >> 13) * 0xc2b2ae35U;
    return value ^ value >> 16;
  }
  static uint64_t Mix64(uint64_t value) {
    value = (value ^ value >> 33) * 0xff51afd7ed558ccdULL;
    value = (value ^ value >> 33) * 0xc4ceb9fe1a85ec53ULL;
    return value ^ value >> 33;
  }

  uint64_t seed_;
  std::optional<ChecksumKind> for_objects_;
};

}  // namespace pangolin
