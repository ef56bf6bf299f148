// The micro-buffer of an object too large for a slot.
#pragma once

#include <array>
#include <cstdint>
#include <cstdlib>
#include <map>
#include <memory>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/tx/change_set.h"
#include "engine/tx/verified_read.h"

namespace pangolin {

// Loads, verifies and commits segment by segment, so a small change costs little.
class ExtentBuffer {
 public:
  ExtentBuffer(Volume& volume, const LargeObject& object, bool is_new)
      : volume_(volume), object_(object), is_new_(is_new) {}
  ExtentBuffer(const ExtentBuffer&) = delete;
  ExtentBuffer& operator=(const ExtentBuffer&) = delete;
  ~ExtentBuffer();

  [[nodiscard]] const LargeObject& object() const { return object_; }
  [[nodiscard]] ChunkIndex first_chunk() const;
  [[nodiscard]] bool is_new() const { return is_new_; }
  [[nodiscard]] bool freed() const { return freed_; }

  // `range` counts from the object's first byte, and lies within it.
  absl::StatusOr<MutableBytes> Open(Range range);
  void Free() { freed_ = true; }

  // Adds what has changed. Returns false if the object was overrun.
  bool Seal(ChangeSet& changes);

 private:
  using TableSlot = std::array<std::byte, ExtentShape::kSlotBytes>;
  struct SumSlot {
    TableSlot before;
    TableSlot after;
  };

  [[nodiscard]] std::byte* payload() const;
  absl::Status LoadSegment(uint64_t at);
  void SealNew(ChangeSet& changes);
  void SealChanged(ChangeSet& changes);
  void SetEntries(ChangeSet& changes) const;

  Volume& volume_;
  const LargeObject object_;
  const bool is_new_;
  bool freed_ = false;
  bool guarded_ = false;
  // From calloc, so that the pages which are never opened take no memory.
  std::unique_ptr<std::byte, decltype(&std::free)> memory_{nullptr, &std::free};
  std::map<uint64_t, Page> segments_before_;  // by offset in the object
  std::map<uint64_t, SumSlot> sum_slots_;     // by offset in the pool
  std::vector<std::byte> new_table_;
};

}  // namespace pangolin
