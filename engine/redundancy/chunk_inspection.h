// Verifies one chunk, and rebuilds whatever in it fails its checksum.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/format/extent.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

// Holds the chunk's column locks while it lives, so make it with no other column lock held.
// A unit is what one checksum covers: a slot, or a segment of an extent.
class ChunkInspection {
 public:
  // `focus` is the offset that the caller is after, if any. It only names the fault's event.
  ChunkInspection(Volume& volume, ChunkIndex chunk, uint64_t focus = 0);

  // An error if the chunk cannot be read at all. Damage beyond repair is not one.
  [[nodiscard]] const absl::Status& status() const { return status_; }
  [[nodiscard]] ChunkEntry entry() const { return entry_; }
  [[nodiscard]] Range covered() const { return {start_, entry_.covered_bytes()}; }

  // Bytes of the covered part. They are verified unless they are broken.
  [[nodiscard]] Bytes BytesAt(Range range) const {
    return Bytes(image_).subspan(range.offset - start_, range.length);
  }

  // Units beyond repair, and those of them that are known to be free slots.
  [[nodiscard]] const std::vector<Range>& broken() const { return broken_; }
  [[nodiscard]] const std::vector<Range>& spoiled() const { return spoiled_; }
  [[nodiscard]] bool IsBroken(Range range) const;
  // How many units hold, or may hold, data that is lost.
  [[nodiscard]] uint64_t lost_count() const { return lost_count_; }

  // Visits the slots of a run that verify.
  void ForEachSlot(absl::FunctionRef<void(Range, const SlotHeader&)> visit) const;

  // Clears bad pages in the part of the chunk that holds nothing.
  absl::Status ProbeUnusedPart();

 private:
  using Verifier = absl::FunctionRef<bool(Bytes)>;

  void Lock();
  [[nodiscard]] ExtentShape Shape() const;
  absl::Status Load(uint64_t offset, MutableBytes out);
  absl::Status CheckRun();
  absl::Status CheckExtent();
  absl::Status CheckSegment(uint64_t segment, std::map<uint64_t, std::vector<std::byte>>& sums);
  // Returns whether `bytes` verify, as they came or after a repair.
  absl::StatusOr<bool> CheckUnit(uint64_t offset, MutableBytes bytes, Verifier holds, bool is_slot);
  absl::StatusOr<bool> CheckSlot(uint64_t offset, MutableBytes bytes);
  absl::Status Rebuild(uint64_t offset, MutableBytes out);
  void NoteFault(Range range, bool repaired, Bytes slot);
  void Report(const std::vector<uint64_t>& lost);

  Volume& volume_;
  const ChunkIndex chunk_;
  const uint64_t start_;
  const uint64_t focus_;
  const RepairClock clock_;
  ColumnSet columns_;
  std::optional<ColumnGuard> guard_;
  ChunkEntry entry_;
  absl::Status status_;

  std::vector<std::byte> image_;
  std::map<uint64_t, Page> rebuilt_;
  bool has_stuck_page_ = false;
  std::vector<Range> lost_parts_;  // neither readable nor to be rebuilt
  std::vector<Range> broken_;
  std::vector<Range> spoiled_;
  std::vector<Range> rewritten_;
  std::vector<FaultEvent> events_;
  uint64_t lost_count_ = 0;
};

}  // namespace pangolin
