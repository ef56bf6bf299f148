#include "engine/redundancy/chunk_inspection.h"

#include <algorithm>
#include <iterator>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/media/disk/one_try_each.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"
#include "engine/redundancy/unit_repair.h"

namespace pangolin {

ChunkInspection::ChunkInspection(Volume& volume, ChunkIndex chunk, uint64_t focus)
    : volume_(volume),
      chunk_(chunk),
      start_(volume.geometry.ChunkRange(chunk).offset),
      focus_(focus) {
  const OneTryEach one_try_each;
  Lock();
  image_.resize(entry_.covered_bytes());
  if (image_.empty()) {
    Report();
    return;
  }
  status_ = Load(start_, image_);
  if (status_.ok()) status_ = entry_.is_run() ? CheckRun() : CheckExtent();
}

ExtentShape ChunkInspection::Shape() const {
  return {start_ - entry_.position() * kChunkBytes, entry_.length()};
}

// The segments of an extent need their checksums locked too, and where those lie depends on the
// entry, which may change until it is locked.
void ChunkInspection::Lock() {
  do {
    guard_.reset();
    columns_.Clear();
    entry_ = volume_.chunks.Get(chunk_);
    volume_.AddColumns({start_, kChunkBytes}, columns_);
    if (entry_.in_extent()) {
      const Range segments = Shape().payload().Intersect({start_, kChunkBytes});
      for (uint64_t at = segments.offset; at < segments.end(); at += kPageBytes) {
        volume_.AddColumns({Shape().SumSlotOf(at), ExtentShape::kSlotBytes}, columns_);
      }
    }
    guard_.emplace(volume_.locks, columns_);
  } while (volume_.chunks.Get(chunk_).in_extent() && volume_.chunks.Get(chunk_) != entry_);
  entry_ = volume_.chunks.Get(chunk_);
}

absl::Status ChunkInspection::Load(uint64_t offset, MutableBytes out) {
  const absl::Status read = ReadRepairing(volume_, offset, out, focus_);
  if (read.ok()) return absl::OkStatus();
  if (pangolin::IsUnreadable(read)) PGL_RETURN_IF_ERROR(DeviceAnswers(volume_));
  // A page that stays bad is served from parity each time, if parity can give it.
  has_stuck_page_ = true;
  const Range wanted{offset, out.size()};
  for (uint64_t page = PagesOf(wanted).offset; page < wanted.end(); page += kPageBytes) {
    const Range part = wanted.Intersect({page, kPageBytes});
    const MutableBytes bytes = out.subspan(part.offset - offset, part.length);
    if (volume_.media.Read(part.offset, bytes)) continue;
    absl::Status rebuilt =
        volume_.features.parity ? Rebuild(part.offset, bytes) : RepairBadPages(volume_, part);
    const bool unreadable = pangolin::IsUnreadable(rebuilt);
    if (!rebuilt.ok() && !absl::IsDataLoss(rebuilt) && !unreadable) return rebuilt;
    if (rebuilt.ok() && volume_.media.Read(part.offset, bytes)) continue;
    if (unreadable || MayComeBack(volume_, page)) unread_pages_.push_back(page);
    if (rebuilt.ok() && volume_.features.parity && Rebuild(part.offset, bytes).ok()) continue;
    std::ranges::fill(bytes, std::byte{0});
    lost_parts_.push_back(part);
  }
  return absl::OkStatus();
}

absl::Status ChunkInspection::Rebuild(uint64_t offset, MutableBytes out) {
  const Range wanted{offset, out.size()};
  for (uint64_t page = PagesOf(wanted).offset; page < wanted.end(); page += kPageBytes) {
    const auto [cached, is_new] = rebuilt_.try_emplace(page);
    if (absl::Status status =
            is_new ? RebuildPage(volume_, page, cached->second) : absl::OkStatus();
        !status.ok()) {
      rebuilt_.erase(cached);
      return status;
    }
    const Range part = wanted.Intersect({page, kPageBytes});
    CopyTo(&out[part.offset - offset],
           Bytes(cached->second).subspan(part.offset - page, part.length));
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> ChunkInspection::CheckUnit(uint64_t offset, MutableBytes bytes, Verifier holds,
                                                bool is_slot) {
  const Range unit{offset, bytes.size()};
  const auto fail = [&](bool unreadable) {
    const auto touches = [&](uint64_t page) { return PagesOf(unit).Contains(page); };
    if (unreadable || std::ranges::any_of(unread_pages_, touches)) unreadable_.push_back(unit);
    return false;
  };
  if (Touches(lost_parts_, unit)) return fail(false);
  if (holds(bytes)) return true;
  std::vector<std::byte> rebuilt(bytes.size());
  const absl::Status status = Rebuild(offset, rebuilt);
  if (pangolin::IsUnreadable(status)) return fail(true);
  PGL_RETURN_IF_ERROR(status);
  if (!RepairUnit(offset, bytes, rebuilt, holds)) return fail(false);
  // The bytes go back to what parity and the log already say, so the write needs no log record.
  // If it faults, the page's own repair will find the same bytes.
  if (volume_.media.Stream(offset, bytes)) rewritten_.push_back(unit);
  NoteFault(unit, true, is_slot ? Bytes(bytes) : Bytes());
  return true;
}

absl::StatusOr<bool> ChunkInspection::CheckSlot(uint64_t offset, MutableBytes bytes) {
  return CheckUnit(
      offset, bytes, [&](Bytes slot) { return volume_.sums.SlotHolds(offset, slot); }, true);
}

absl::Status ChunkInspection::CheckRun() {
  const std::vector<uint64_t> deferred = volume_.ledger.DeferredIn(covered());
  std::vector<Range> headless;
  uint32_t known_live = 0;
  for (uint64_t at = 0; at < image_.size(); at += entry_.slot_bytes()) {
    const Range slot{start_ + at, entry_.slot_bytes()};
    PGL_ASSIGN_OR_RETURN(const bool whole,
                         CheckSlot(slot.offset, MutableBytes(image_).subspan(at, slot.length)));
    const auto header = LoadAs<SlotHeader>(&image_[at]);
    const bool freed = !deferred.empty() && std::ranges::binary_search(deferred, slot.offset);
    if (!whole || freed) broken_.push_back(slot);
    if (!freed && !whole && !volume_.sums.HeaderHolds(slot, header)) {
      headless.push_back(slot);
    } else if (!freed && header.state != SlotState::kDead) {
      ++known_live;
      if (!whole || header.state == SlotState::kLost) lost_.push_back(slot.offset);
    } else if (!whole || freed) {
      spoiled_.push_back(slot);
    }
  }
  JudgeHeadless(headless, known_live);
  if (volume_.features.checksums) {
    const uint32_t live =
        std::clamp<uint32_t>(entry_.live(), known_live, known_live + headless.size());
    miscount_ = static_cast<int32_t>(live - entry_.live());
    if (miscount_ != 0) volume_.ledger.NoteSpoiled(start_);
  }
  std::ranges::sort(lost_);
  std::erase_if(spoiled_, [&](Range slot) { return IsUnreadable(slot); });
  if (!spoiled_.empty() && volume_.HasUnreadableStripe(start_)) {
    volume_.ledger.PostponeSpoiled(start_);
  } else if (!spoiled_.empty() && !has_stuck_page_) {
    volume_.ledger.NoteSpoiled(start_);
  }
  Report();
  return absl::OkStatus();
}

// A slot without a header must be free if all the live ones are accounted for. While some headers
// are only unreadable, it is too soon to say that any of the others is lost.
void ChunkInspection::JudgeHeadless(const std::vector<Range>& slots, uint32_t known_live) {
  const bool too_soon = std::ranges::any_of(slots, [&](Range slot) { return IsUnreadable(slot); });
  for (const Range slot : slots) {
    if (known_live >= entry_.live()) {
      spoiled_.push_back(slot);
      continue;
    }
    lost_.push_back(slot.offset);
    if (too_soon && !IsUnreadable(slot)) unreadable_.push_back(slot);
  }
}

absl::Status ChunkInspection::CheckSegment(uint64_t segment,
                                           std::map<uint64_t, std::vector<std::byte>>& sums) {
  const uint64_t sum_slot = Shape().SumSlotOf(segment);
  const auto [slot, is_new] = sums.try_emplace(sum_slot, ExtentShape::kSlotBytes);
  if (is_new) {
    PGL_RETURN_IF_ERROR(Load(sum_slot, slot->second));
    PGL_ASSIGN_OR_RETURN(const bool sums_whole, CheckSlot(sum_slot, slot->second));
    if (!sums_whole) slot->second.clear();
  }
  bool whole = false;
  if (!slot->second.empty()) {
    const auto sum = LoadAs<uint32_t>(&slot->second[Shape().SumPlaceOf(segment)]);
    const auto holds = [&](Bytes bytes) { return volume_.sums.ObjectSum(segment, bytes) == sum; };
    const MutableBytes bytes = MutableBytes(image_).subspan(segment - start_, kPageBytes);
    PGL_ASSIGN_OR_RETURN(whole, CheckUnit(segment, bytes, holds, false));
  }
  if (IsUnreadable({sum_slot, 1})) unreadable_.push_back({segment, kPageBytes});
  if (!whole) broken_.push_back({segment, kPageBytes});
  return absl::OkStatus();
}

absl::Status ChunkInspection::CheckExtent() {
  std::map<uint64_t, std::vector<std::byte>> sums;  // by table slot; empty if it is broken
  const Range table = Shape().table().Intersect(covered());
  for (uint64_t at = table.offset; at < table.end(); at += ExtentShape::kSlotBytes) {
    const MutableBytes slot = MutableBytes(image_).subspan(at - start_, ExtentShape::kSlotBytes);
    PGL_ASSIGN_OR_RETURN(const bool whole, CheckSlot(at, slot));
    std::vector<std::byte>& kept = sums[at];
    if (whole) {
      kept.assign(slot.begin(), slot.end());
    } else {
      broken_.push_back({at, slot.size()});
    }
  }
  const Range segments = Shape().payload().Intersect(covered());
  for (uint64_t at = segments.offset; at < segments.end(); at += kPageBytes) {
    PGL_RETURN_IF_ERROR(CheckSegment(at, sums));
  }
  if (entry_.kind() == ChunkEntry::Kind::kExtent) {
    for (const Range unit : broken_) lost_.push_back(unit.offset);
  }
  Report();
  return absl::OkStatus();
}

// Neighbours that were damaged together make one event.
void ChunkInspection::NoteFault(Range range, bool repaired, Bytes slot) {
  const bool continues = !events_.empty() && events_.back().repaired == repaired &&
                         events_.back().offset + events_.back().length_bytes == range.offset;
  if (continues) {
    events_.back().length_bytes += range.length;
  } else {
    events_.push_back(clock_.Event(FaultKind::kScribble, Region::kValue, range, repaired));
  }
  FaultEvent& event = events_.back();
  if (!slot.empty() &&
      (!continues || range.Contains(focus_) || event.region == Region::kFreeSpace)) {
    volume_.Describe(slot, event);
  }
}

void ChunkInspection::Report() {
  if (!rewritten_.empty()) {
    const Range first = std::ranges::min(rewritten_, {}, &Range::offset);
    // A failure makes the pool read-only. The verified bytes can still be served.
    volume_.Fence({first.offset, start_ + kChunkBytes - first.offset}).IgnoreError();
  }
  std::vector<uint64_t> waiting;
  for (const Range unit : broken_) {
    if (!std::ranges::binary_search(lost_, unit.offset) ||
        volume_.ledger.IsBeyondRepair(unit.offset)) {
      continue;
    }
    if (IsUnreadable(unit)) {
      waiting_.push_back(unit);
      waiting.push_back(unit.offset);
    } else {
      NoteFault(unit, false, {});
    }
  }
  std::vector<uint64_t> beyond_repair;
  std::ranges::set_difference(lost_, waiting, std::back_inserter(beyond_repair));
  volume_.ledger.SetLost({start_, kChunkBytes}, beyond_repair, waiting);
  for (FaultEvent& event : events_) {
    event.repair_micros = clock_.Event(event.kind, event.region, {}, true).repair_micros;
    volume_.ledger.Record(event);
  }
}

bool ChunkInspection::Touches(const std::vector<Range>& units, Range range) {
  return std::ranges::any_of(units, [&](Range unit) { return unit.Intersect(range).length > 0; });
}

void ChunkInspection::ForEachSlot(absl::FunctionRef<void(Range, const SlotHeader&)> visit) const {
  if (!status_.ok() || !entry_.is_run()) return;
  auto next_broken = broken_.begin();
  for (uint64_t at = 0; at < image_.size(); at += entry_.slot_bytes()) {
    if (next_broken != broken_.end() && next_broken->offset == start_ + at) {
      ++next_broken;
    } else {
      visit({start_ + at, entry_.slot_bytes()}, LoadAs<SlotHeader>(&image_[at]));
    }
  }
}

absl::Status ChunkInspection::ProbeUnusedPart() {
  const uint64_t used = RoundUp(entry_.covered_bytes(), kPageBytes);
  return RepairBadPages(volume_, {start_ + used, kChunkBytes - used});
}

}  // namespace pangolin
