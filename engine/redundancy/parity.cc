#include "engine/redundancy/parity.h"

#include <algorithm>
#include <vector>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/media/disk/one_try_each.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/column.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/page_proof.h"

namespace pangolin {
namespace {

constexpr uint64_t kNoPage = 0;  // the superblock's, which is in no column

// Names the slot at `focus` if the page touches it, else the page's first.
void DescribePage(Volume& volume, uint64_t focus, FaultEvent& event) {
  const std::optional<ChunkIndex> chunk = volume.geometry.ChunkAt(event.offset);
  if (!chunk || event.region != Region::kValue) return;
  const ChunkEntry entry = volume.chunks.Get(*chunk);
  if (!entry.is_run()) return;
  const uint64_t start = RoundDown(event.offset, kChunkBytes);
  const auto slot_at = [&](uint64_t at) {
    return Range{start + RoundDown(at - start, entry.slot_bytes()), entry.slot_bytes()};
  };
  Range slot = slot_at(event.offset);
  if (Range{start, entry.covered_bytes()}.Contains(focus) &&
      PagesOf(slot_at(focus)).Contains(event.offset)) {
    slot = slot_at(focus);
  }
  std::vector<std::byte> bytes(slot.length);
  if (volume.media.Read(slot.offset, bytes) && volume.sums.SlotHolds(slot.offset, bytes)) {
    volume.Describe(bytes, event);
  }
}

// A crash between clearing a page and rewriting it leaves zeros that no longer fault, so the
// ledger must name the page first. A read-only pool cannot save it, and repairs all the same.
absl::Status RecordAndClear(Volume& volume, uint64_t page) {
  if (!volume.ledger.IsStuck(page) && volume.ledger.Writable().ok()) {
    volume.ledger.BeginMending(page);
    volume.SaveLedger().IgnoreError();
  }
  return ClearPage(volume, page);
}

// Returns false if the page has gone bad again.
bool Rewrite(Volume& volume, uint64_t page, Bytes bytes) {
  if (!volume.media.Stream(page, bytes)) return false;
  volume.Fence({page, kPageBytes}).IgnoreError();  // a failure has made the pool read-only
  return true;
}

// Without checksums, nothing but its fault would show that the page is lost, so it is left bad.
absl::Status LeaveLost(Volume& volume, uint64_t page) {
  absl::Status lost = absl::DataLossError(absl::StrCat(
      "the page at offset ", page, " is bad, and the pool's protection cannot rebuild it"));
  volume.ledger.ForgetUnreadablePage(volume.StripeOf(page), page);
  if (volume.ledger.NoteStuck(page, lost)) {
    volume.ledger.Record(RepairClock().Event(FaultKind::kMediaError, volume.RegionAt(page),
                                             {page, kPageBytes}, false));
  }
  return lost;
}

void ReportPage(Volume& volume, const RepairClock& clock, uint64_t page, bool repaired,
                uint64_t focus) {
  FaultEvent event =
      clock.Event(FaultKind::kMediaError, volume.RegionAt(page), {page, kPageBytes}, repaired);
  if (repaired) volume.media.Reveal(page);
  DescribePage(volume, focus, event);
  volume.ledger.Record(event);
}

// An error if no repair should be tried now.
absl::StatusOr<bool> MustBeSpared(Volume& volume, uint64_t page) {
  if (const absl::Status why = volume.media.WhyBad(page); absl::IsOutOfRange(why)) {
    return volume.ledger.StopWrites(why);
  }
  if (!MayComeBack(volume, page)) return false;
  if (!DeviceAnswers(volume).ok()) return LeaveUnreadable(volume, page);
  return !volume.gives_up_pages;
}

// With two bad pages in a column, what is rebuilt is wrong and fails its checksums. The column
// still adds up afterwards, so the other rows keep their protection.
absl::Status ClearAndRebuild(Volume& volume, const Column& column, const Column& bad, bool is_loss,
                             uint64_t focus) {
  const RepairClock clock;
  if (bad.size() > 1 && !volume.features.checksums) {
    absl::Status lost;
    for (const Range part : bad) lost.Update(LeaveLost(volume, part.offset));
    return lost;
  }
  const RepairWatch::Repair repair(volume.repairs);
  for (const Range part : bad) PGL_RETURN_IF_ERROR(RecordAndClear(volume, part.offset));
  for (const Range part : bad) {
    Page rebuilt;
    const bool rewritten = XorColumn(volume, column, part.offset, rebuilt) &&
                           Rewrite(volume, part.offset, Bytes(rebuilt).first(part.length));
    ReportPage(volume, clock, part.offset, rewritten && !is_loss, focus);
  }
  return absl::OkStatus();
}

// For a page that is alone in its column.
absl::Status Replace(Volume& volume, Range covered, const Page& rebuilt, bool spared,
                     const RepairClock& clock, uint64_t focus) {
  const uint64_t page = covered.offset;
  if (spared && !IsProven(volume, page, rebuilt)) return LeaveUnreadable(volume, page);
  const RepairWatch::Repair repair(volume.repairs);
  PGL_RETURN_IF_ERROR(RecordAndClear(volume, page));
  ReportPage(volume, clock, page, Rewrite(volume, page, Bytes(rebuilt).first(covered.length)),
             focus);
  return absl::OkStatus();
}

absl::Status RepairColumn(Volume& volume, uint64_t page, uint64_t focus) {
  const RepairClock clock;
  const Column column = ColumnAround(volume, page);
  Column bad;
  bool spared = false;
  for (const Range part : column) {
    // Two settle it, and each try at another may take the device long.
    if (spared && bad.size() > 1 && part.offset != page) continue;
    if (!volume.media.IsBad(part.offset)) continue;
    bad.push_back(part);
    if (!spared) {
      PGL_ASSIGN_OR_RETURN(spared, MustBeSpared(volume, part.offset));
    }
  }
  if (!spared) return ClearAndRebuild(volume, column, bad, bad.size() > 1, focus);
  if (Page rebuilt; bad.size() == 1 && XorColumn(volume, column, bad[0].offset, rebuilt)) {
    return Replace(volume, bad[0], rebuilt, true, clock, focus);
  }
  absl::Status unreadable;
  for (const Range part : bad) unreadable.Update(LeaveUnreadable(volume, part.offset));
  return unreadable;
}

absl::Status RepairFreePage(Volume& volume, uint64_t page, bool spared) {
  const RepairClock clock;
  // It may hold the last copy of a record. The log does not need it again until it overwrites it.
  if (volume.loans.Contains(page)) return absl::OkStatus();
  // A chunk whose entry was lost may hold anything. A pool that is read-only would hold the cleared
  // page in memory for good.
  const std::optional<ChunkIndex> chunk = volume.geometry.ChunkAt(page);
  if (spared && ((chunk && volume.chunks.Get(*chunk) == ChunkEntry::Unknown()) ||
                 !volume.ledger.Writable().ok())) {
    return LeaveUnreadable(volume, page);
  }
  PGL_RETURN_IF_ERROR(ClearPage(volume, page));
  if (spared) PGL_RETURN_IF_ERROR(volume.Fence({page, kPageBytes}));
  volume.media.Reveal(page);
  volume.ledger.Record(
      clock.Event(FaultKind::kMediaError, Region::kFreeSpace, {page, kPageBytes}, true));
  return absl::OkStatus();
}

// A bad page is nearly always alone in its column, which one pass over the others shows.
absl::Status RepairBadPage(Volume& volume, uint64_t page, uint64_t focus) {
  const RepairClock clock;
  PGL_ASSIGN_OR_RETURN(const bool spared, MustBeSpared(volume, page));
  const Range covered = CoveredPartOf(volume, page);
  if (covered.length == 0) return RepairFreePage(volume, page, spared);
  if (!volume.features.parity) return (spared ? LeaveUnreadable : LeaveLost)(volume, page);
  if (Page rebuilt; XorColumn(volume, ColumnAround(volume, page), page, rebuilt)) {
    return Replace(volume, covered, rebuilt, spared, clock, focus);
  }
  return RepairColumn(volume, page, focus);
}

absl::Status XorRepairing(Volume& volume, uint64_t page, uint64_t except, Page& out) {
  if (!volume.features.parity) {
    out = {};
    return absl::OkStatus();
  }
  for (int attempt = 0; attempt < kMaxWriteAttempts; ++attempt) {
    if (XorColumn(volume, ColumnAround(volume, page), except, out)) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(RepairColumn(volume, page, 0));
  }
  return PagesKeepFailing(volume, page);
}

}  // namespace

absl::Status RebuildPage(Volume& volume, uint64_t page, Page& out) {
  return XorRepairing(volume, page, page, out);
}

absl::Status RebuildRange(Volume& volume, uint64_t offset, MutableBytes out) {
  const Range wanted{offset, out.size()};
  const Range pages = PagesOf(wanted);
  for (uint64_t page = pages.offset; page < pages.end(); page += kPageBytes) {
    Page rebuilt;
    PGL_RETURN_IF_ERROR(RebuildPage(volume, page, rebuilt));
    const Range part = wanted.Intersect({page, kPageBytes});
    CopyTo(&out[part.offset - offset], Bytes(rebuilt).subspan(part.offset - page, part.length));
  }
  return absl::OkStatus();
}

absl::Status RecomputePage(Volume& volume, uint64_t page) {
  Page rebuilt;
  PGL_RETURN_IF_ERROR(RebuildPage(volume, page, rebuilt));
  const Bytes covered = Bytes(rebuilt).first(CoveredPartOf(volume, page).length);
  if (volume.media.Stream(page, covered)) return absl::OkStatus();
  return RepairBadPages(volume, {page, kPageBytes});
}

absl::Status ColumnMismatch(Volume& volume, uint64_t parity_page, Page& out) {
  return XorRepairing(volume, parity_page, kNoPage, out);
}

absl::Status RepairBadPages(Volume& volume, Range range, uint64_t focus) {
  const OneTryEach one_try_each;
  absl::Status status;
  const Range pages = PagesOf(range);
  for (uint64_t page = pages.offset; page < pages.end(); page += kPageBytes) {
    if (!volume.media.IsBad(page)) continue;
    status.Update(RepairBadPage(volume, page, focus));
    if (IsUnreadable(status) && !DeviceAnswers(volume).ok()) break;
  }
  return status;
}

absl::Status GiveUpColumn(Volume& volume, uint64_t page, absl::FunctionRef<bool(uint64_t)> may_go,
                          bool is_loss) {
  if (!volume.media.IsBad(page)) return absl::OkStatus();
  if (CoveredPartOf(volume, page).length == 0) return RepairFreePage(volume, page, !is_loss);
  if (!volume.features.parity) return LeaveLost(volume, page);
  const Column column = ColumnAround(volume, page);
  Column bad;
  for (const Range part : column) {
    if (!volume.media.IsBad(part.offset)) continue;
    if (!may_go(part.offset)) return LeaveUnreadable(volume, part.offset);
    bad.push_back(part);
  }
  PGL_RETURN_IF_ERROR(DeviceAnswers(volume));
  return ClearAndRebuild(volume, column, bad, is_loss, 0);
}

absl::Status RepairListedPage(Volume& volume, uint64_t page) {
  const RepairClock clock;
  if (volume.loans.Contains(page)) return absl::OkStatus();  // commits write there with no lock
  Page saved;
  if (!volume.media.Read(page, saved)) return RepairBadPage(volume, page, 0);
  const RepairWatch::Repair repair(volume.repairs);
  // Parity might be worse than what can still be read, so keep that and let checksums judge it.
  PGL_RETURN_IF_ERROR(RecordAndClear(volume, page));
  if (!Rewrite(volume, page, saved)) return RepairBadPage(volume, page, 0);
  ReportPage(volume, clock, page, true, 0);
  return absl::OkStatus();
}

absl::Status ReadRepairing(Volume& volume, uint64_t offset, MutableBytes out, uint64_t focus) {
  for (int attempt = 0; attempt < kMaxWriteAttempts; ++attempt) {
    if (volume.media.Read(offset, out)) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(RepairBadPages(volume, {offset, out.size()}, focus));
  }
  return PagesKeepFailing(volume, offset);
}

}  // namespace pangolin
