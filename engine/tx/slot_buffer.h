// The micro-buffer of an object that fits a slot.
#pragma once

#include <cstdint>

#include "engine/heap/slot_cache.h"
#include "engine/redundancy/checksum.h"
#include "engine/tx/arena.h"
#include "engine/tx/change_set.h"

namespace pangolin {

// An image of the whole slot. Until it is sealed, one canary stands in for the header and the
// other follows the object's last byte.
class SlotBuffer {
 public:
  // `before` is the verified slot, in the arena; null if the slot is fresh.
  static SlotBuffer ForNew(Arena& arena, const Slot& slot, const std::byte* before, uint32_t size,
                           uint32_t type);
  static SlotBuffer ForExisting(Arena& arena, const Slot& slot, const std::byte* before);
  // Of `before`, only the header need be there.
  static SlotBuffer ForFree(Arena& arena, const Slot& slot, const std::byte* before);

  [[nodiscard]] const Slot& slot() const { return slot_; }
  [[nodiscard]] MutableBytes bytes() const { return {image_ + sizeof(SlotHeader), size_}; }
  [[nodiscard]] uint32_t type() const { return type_; }
  [[nodiscard]] bool freed() const { return freed_; }

  void Reshape(uint32_t size, uint32_t type);
  void Free();

  // Adds what has changed. Returns false if the object was overrun.
  bool Seal(const Checksums& sums, ChangeSet& changes);

 private:
  SlotBuffer(const Slot& slot, const std::byte* before, std::byte* image)
      : slot_(slot), before_(before), image_(image) {}

  void SealChanged(const Checksums& sums, ChangeSet& changes);

  Slot slot_;
  const std::byte* before_;
  std::byte* image_;
  uint32_t size_ = 0;
  uint32_t type_ = 0;
  bool is_new_ = false;
  bool freed_ = false;
  bool overrun_ = false;
};

}  // namespace pangolin
