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

  // Units that do not verify or whose free was deferred, and the free slots among them that can be
  // resealed now.
  [[nodiscard]] const std::vector<Range>& broken() const { return broken_; }
  [[nodiscard]] const std::vector<Range>& spoiled() const { return spoiled_; }
  [[nodiscard]] bool IsBroken(Range range) const { return Touches(broken_, range); }
  // Whether a broken unit there cannot be judged until an unreadable page comes back.
  [[nodiscard]] bool IsUnreadable(Range range) const { return Touches(unreadable_, range); }
  // Those of them that may hold data, and this chunk's own pages that are waited for.
  [[nodiscard]] const std::vector<Range>& waiting() const { return waiting_; }
  [[nodiscard]] const std::vector<uint64_t>& unread_pages() const { return unread_pages_; }
  // The units that hold, or may hold, data that is lost or waiting; by offset.
  [[nodiscard]] const std::vector<uint64_t>& lost() const { return lost_; }

  // What must be added to a run's count of live slots for it to agree with them. Only a pool that
  // is not of one moment needs that.
  [[nodiscard]] int32_t miscount() const { return miscount_; }

  // Visits the slots of a run that verify.
  void ForEachSlot(absl::FunctionRef<void(Range, const SlotHeader&)> visit) const;

  // Clears bad pages in the part of the chunk that holds nothing.
  absl::Status ProbeUnusedPart();

 private:
  using Verifier = absl::FunctionRef<bool(Bytes)>;

  static bool Touches(const std::vector<Range>& units, Range range);

  void Lock();
  [[nodiscard]] ExtentShape Shape() const;
  absl::Status Load(uint64_t offset, MutableBytes out);
  absl::Status CheckRun();
  void JudgeHeadless(const std::vector<Range>& slots, uint32_t known_live);
  absl::Status CheckExtent();
  absl::Status CheckSegment(uint64_t segment, std::map<uint64_t, std::vector<std::byte>>& sums);
  // Returns whether `bytes` verify, as they came or after a repair.
  absl::StatusOr<bool> CheckUnit(uint64_t offset, MutableBytes bytes, Verifier holds, bool is_slot);
  absl::StatusOr<bool> CheckSlot(uint64_t offset, MutableBytes bytes);
  absl::Status Rebuild(uint64_t offset, MutableBytes out);
  void NoteFault(Range range, bool repaired, Bytes slot);
  void Report();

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
  int32_t miscount_ = 0;
  std::vector<Range> lost_parts_;  // neither readable nor to be rebuilt
  std::vector<uint64_t> unread_pages_;
  std::vector<Range> broken_;
  std::vector<Range> unreadable_;
  std::vector<Range> waiting_;
  std::vector<Range> spoiled_;
  std::vector<Range> rewritten_;
  std::vector<FaultEvent> events_;
  std::vector<uint64_t> lost_;
};

}  // namespace pangolin
