#include "engine/tx/direct_reader.h"

#include <vector>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/fault_guard.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"
#include "engine/tx/verified_read.h"

namespace pangolin {

absl::StatusOr<Range> RangeWithin(uint64_t size, std::optional<Range> range) {
  if (!range) return Range{0, size};
  if (range->offset <= size && range->length <= size - range->offset) return *range;
  return absl::OutOfRangeError(absl::StrCat("the range ends past the object's ", size, " bytes"));
}

// Only a program that asks for pointers pays for the second mapping.
absl::Status DirectReader::MapView() {
  const std::scoped_lock lock(mapping_);
  if (base_ != nullptr) return absl::OkStatus();
  ColumnSet all;
  all.Add({0, kColumnLockCount * kPageBytes});
  const ColumnGuard no_repairs(volume_.locks, all);
  const auto repair = [this](uint64_t offset, Range pages) { return RepairForLoad(offset, pages); };
  const auto has_objects = [this](uint64_t page) {
    return volume_.geometry.ChunkAt(page).has_value();
  };
  PGL_ASSIGN_OR_RETURN(base_, volume_.media.MapView(repair, has_objects));
  return absl::OkStatus();
}

void DirectReader::FollowMedia() {
  const std::scoped_lock lock(mapping_);
  if (base_ != nullptr) base_ = volume_.media.view();
}

bool DirectReader::RepairForLoad(uint64_t offset, Range pages) {
  const std::optional<ChunkIndex> chunk = volume_.geometry.ChunkAt(offset);
  if (!chunk) return false;
  bool repaired = false;
  {
    const ChunkInspection inspection(volume_, *chunk, offset);
    repaired = inspection.status().ok() && !inspection.IsBroken({offset, 1});
  }
  pages = pages.Intersect({0, volume_.geometry.end()});
  for (uint64_t page = pages.offset; repaired && page < pages.end(); page += kPageBytes) {
    if (volume_.geometry.IsInRows({page, kPageBytes})) {
      ColumnSet column;
      volume_.AddColumns({page, kPageBytes}, column);
      const ColumnGuard guard(volume_.locks, column);
      repaired = RepairBadPages(volume_, {page, kPageBytes}).ok();
      if (repaired) volume_.media.Reveal(page);
    } else if (volume_.media.IsBad(page)) {
      repaired = mender_.RestoreMetadata(page, true).ok() && !volume_.ledger.IsStuck(page);
    }
  }
  mender_.Settle();
  return repaired;
}

absl::StatusOr<ObjectView> DirectReader::Get(ObjectId id, std::optional<Range> range,
                                             Verification verification,
                                             uint64_t& unverified_bytes) {
  if (base_.load(std::memory_order_acquire) == nullptr) PGL_RETURN_IF_ERROR(MapView());
  const bool verify = verification == Verification::kEveryAccess;
  const std::optional<Slot> slot = LocateSlot(volume_, id);
  absl::StatusOr<ObjectView> view =
      slot ? GetSlot(slot->range, verify) : GetLarge(id, range, verify);
  if (!view.ok()) return view;
  if (range) {
    PGL_RETURN_IF_ERROR(RangeWithin(view->bytes.size(), range).status());
    view->bytes = view->bytes.subspan(range->offset, range->length);
  }
  if (!verify || !volume_.features.checksums) unverified_bytes += view->bytes.size();
  return view;
}

// The loads here are guarded, so that a page beyond repair gives an error and not a signal.
absl::StatusOr<ObjectView> DirectReader::GetSlot(Range slot, bool verify) {
  const Bytes bytes(base_.load(std::memory_order_relaxed) + slot.offset, slot.length);
  SlotHeader header{};
  bool holds = true;
  const bool read = Guarded([&] {
    header = LoadAs<SlotHeader>(bytes.data());
    if (verify) holds = volume_.sums.SlotHolds(slot.offset, bytes);
  });
  if (!read || !holds || header.state != SlotState::kLive ||
      sizeof header + header.size > slot.length || volume_.ledger.IsSuspect(slot.offset)) {
    std::vector<std::byte> copy(slot.length);
    const absl::Status repaired = ReadSlot(volume_, slot.offset, copy);
    mender_.Settle();
    PGL_RETURN_IF_ERROR(repaired);
    header = LoadAs<SlotHeader>(copy.data());
    PGL_RETURN_IF_ERROR(RequireLive(slot.offset, header));
  }
  PGL_RETURN_IF_ERROR(RequireLoadable(slot));
  return ObjectView{header.type, bytes.subspan(sizeof header, header.size)};
}

absl::StatusOr<ObjectView> DirectReader::GetLarge(ObjectId id, std::optional<Range> range,
                                                  bool verify) {
  const auto read = [&]() -> absl::StatusOr<ObjectView> {
    PGL_ASSIGN_OR_RETURN(const LargeObject object, ReadExtentHead(volume_, id));
    PGL_ASSIGN_OR_RETURN(const Range wanted, RangeWithin(object.size, range));
    const uint64_t start = object.shape.payload().offset;
    __builtin_prefetch(base_.load(std::memory_order_relaxed) + start + wanted.offset);
    if (verify || volume_.ledger.any_suspect()) {
      Page scratch;
      PGL_RETURN_IF_ERROR(ReadSegments(volume_, object.shape, wanted,
                                       [&](uint64_t) { return MutableBytes(scratch); }));
    }
    PGL_RETURN_IF_ERROR(RequireLoadable({start + wanted.offset, wanted.length}));
    return ObjectView{object.type, {base_.load(std::memory_order_relaxed) + start, object.size}};
  };
  absl::StatusOr<ObjectView> view = read();
  mender_.Settle();
  return view;
}

absl::Status DirectReader::RequireLoadable(Range range) const {
  const Range pages = PagesOf(range);
  for (uint64_t page = pages.offset; volume_.ledger.any_unreadable() && page < pages.end();
       page += kPageBytes) {
    if (volume_.media.IsBad(page) && MayComeBack(volume_, page)) return UnreadablePageError(page);
  }
  if (!volume_.ledger.ever_stuck()) return absl::OkStatus();
  for (const auto& [page, why] : volume_.ledger.Stuck()) {
    if (!pages.Contains(page)) continue;
    if (absl::IsDataLoss(why)) return why;
    return absl::UnavailableError("the object is on a bad page that cannot be cleared; use Read");
  }
  return absl::OkStatus();
}

}  // namespace pangolin
