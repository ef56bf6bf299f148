// Hands out pointers to objects where they lie in the pool.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>

#include <absl/status/statusor.h>
#include <pangolin/object.h>

#include "engine/media/fault_guard.h"
#include "engine/tx/mender.h"
#include "engine/tx/verified_read.h"

namespace pangolin {

// Thread-safe. Call it with no lane or column lock held.
class DirectReader {
 public:
  DirectReader(Volume& volume, Mender& mender) : volume_(volume), mender_(mender) {}

  // See Pool::Get; no range means all. Adds to `unverified_bytes`.
  absl::StatusOr<ObjectView> Get(ObjectId id, std::optional<Range> range, Verification verification,
                                 uint64_t& unverified_bytes);

  // The usual case of an unverified Get, in few enough instructions that the CPU can run ahead of
  // it along a chain of pointers. Empty where Get has more to do.
  [[nodiscard]] std::optional<ObjectView> TryGetUnverified(ObjectId id) const {
    const std::optional<Slot> slot = LocateSlot(volume_, id);
    const std::byte* base = base_.load(std::memory_order_acquire);
    if (!slot || base == nullptr || volume_.ledger.any_suspect() || volume_.ledger.ever_stuck()) {
      return std::nullopt;
    }
    const std::byte* start = base + OffsetOf(id);
    __builtin_prefetch(start);
    __builtin_prefetch(start + kCacheLineBytes);
    SlotHeader header{};
    const auto load = [](const std::byte* from, SlotHeader* to) { *to = LoadAs<SlotHeader>(from); };
    if (!Guarded(load, start, &header) || header.state != SlotState::kLive ||
        sizeof header + header.size > slot->range.length) {
      return std::nullopt;
    }
    return ObjectView{header.type, {start + sizeof header, header.size}};
  }

  // Call it when the medium has been extended, before any object can lie in the new part.
  void FollowMedia();

 private:
  absl::Status MapView();
  absl::StatusOr<ObjectView> GetSlot(Range slot, bool verify);
  absl::StatusOr<ObjectView> GetLarge(ObjectId id, std::optional<Range> range, bool verify);
  [[nodiscard]] absl::Status RequireLoadable(Range range) const;
  bool RepairForLoad(uint64_t offset, Range pages);

  Volume& volume_;
  Mender& mender_;
  std::mutex mapping_;
  std::atomic<const std::byte*> base_{nullptr};
};

// `range`, or all of the object, if it lies within its `size`.
absl::StatusOr<Range> RangeWithin(uint64_t size, std::optional<Range> range);

}  // namespace pangolin
