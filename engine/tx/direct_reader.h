// Hands out pointers to objects where they lie in the pool.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>

#include <absl/status/statusor.h>
#include <pangolin/pool.h>

#include "engine/tx/mender.h"

namespace pangolin {

// Thread-safe. Call it with no lane or column lock held.
class DirectReader {
 public:
  DirectReader(Volume& volume, Mender& mender) : volume_(volume), mender_(mender) {}

  // See Pool::Get; no range means all. Adds to `unverified_bytes`.
  absl::StatusOr<ObjectView> Get(ObjectId id, std::optional<Range> range, Verification verification,
                                 uint64_t& unverified_bytes);

  // Call it when the medium has been extended, before any object can lie in the new part.
  void FollowMedia();

 private:
  absl::Status MapView();
  void Prefetch(ObjectId id, std::optional<Range> range) const;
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
