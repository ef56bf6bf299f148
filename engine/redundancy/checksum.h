// Every checksum in a pool.
#pragma once

#include <cstdint>

#include "engine/base/bytes.h"
#include "engine/format/layout.h"

namespace pangolin {

// CRC-32C without the usual inversions.
uint32_t Crc32c(Bytes bytes, uint32_t seed);

uint32_t SuperblockChecksum(const Superblock& superblock);

// Sums depend on the pool and the offset, so zeroed, foreign and misplaced bytes fail. They are
// stored through an invertible non-linear mix: a plain CRC is linear, as parity is, and would
// accept the XOR of three valid slots.
class Checksums {
 public:
  explicit Checksums(uint64_t seed) : seed_(seed) {}

  [[nodiscard]] uint32_t Sum(uint64_t offset, Bytes bytes) const {
    return Mix32(Crc32c(bytes, static_cast<uint32_t>(Mix64(seed_ ^ offset))));
  }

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
           header.body_sum == Sum(offset, slot.subspan(sizeof header));
  }

  // Writes the header of a slot whose body is complete.
  void SealSlot(uint64_t offset, MutableBytes slot, SlotState state, uint32_t type,
                uint64_t size) const {
    SlotHeader header{.body_sum = Sum(offset, slot.subspan(sizeof(SlotHeader))),
                      .type = type,
                      .size = static_cast<uint16_t>(size),
                      .state = state};
    header.check = HeaderCheck({offset, slot.size()}, header);
    StoreAs(slot.data(), header);
  }

 private:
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
};

}  // namespace pangolin
