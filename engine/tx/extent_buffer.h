// The micro-buffer of an object too large for a slot.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include <absl/container/flat_hash_map.h>
#include <absl/status/statusor.h>

#include "engine/tx/arena.h"
#include "engine/tx/change_set.h"
#include "engine/tx/verified_read.h"

namespace pangolin {

// Loads, verifies and commits segment by segment, so a small change costs little.
class ExtentBuffer {
 public:
  ExtentBuffer(Volume& volume, Arena& arena, const LargeObject& object, bool is_new)
      : volume_(volume), arena_(arena), object_(object), is_new_(is_new) {}

  [[nodiscard]] const LargeObject& object() const { return object_; }
  [[nodiscard]] ChunkIndex first_chunk() const;
  [[nodiscard]] bool is_new() const { return is_new_; }
  [[nodiscard]] bool freed() const { return freed_; }

  // `range` counts from the object's first byte, and lies within it.
  absl::StatusOr<MutableBytes> Open(Range range);
  // Whether any of `range` may have been changed.
  [[nodiscard]] bool HasOpened(Range range) const;
  void Free() { freed_ = true; }

  // Adds what has changed. Returns false if the object was overrun.
  bool Seal(ChangeSet& changes);

 private:
  absl::Status LoadSegment(uint64_t at);
  void SealNew(ChangeSet& changes);
  void SealChanged(ChangeSet& changes);
  void SetEntries(ChangeSet& changes) const;

  Volume& volume_;
  Arena& arena_;
  const LargeObject object_;
  const bool is_new_;
  bool freed_ = false;
  std::byte* payload_ = nullptr;  // only the segments that have been opened are touched
  absl::flat_hash_map<uint32_t, const std::byte*> segments_before_;  // by index
  absl::flat_hash_map<uint32_t, std::byte*>
      sum_slots_;  // by offset in the table: before, then after
  std::vector<uint32_t>
      opened_;  // the keys of segments_before_, in an order that a seed can replay
};

}  // namespace pangolin
