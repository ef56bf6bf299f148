#include "engine/tx/mender.h"

#include <algorithm>
#include <functional>
#include <optional>
#include <set>
#include <utility>

#include "engine/base/status.h"
#include "engine/log/chunk_table.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"

namespace pangolin {
namespace {

// A repair is given up if its columns change this often between the check and the commit.
constexpr int kMaxAttempts = 4;

class WhenLocked : public CommitHooks {
 public:
  explicit WhenLocked(std::function<absl::Status()> step) : step_(std::move(step)) {}
  absl::Status OnceLocked() override { return step_(); }

 private:
  std::function<absl::Status()> step_;
};

absl::Status Overtaken() { return absl::AbortedError("the damage changed during its repair"); }

bool IsZero(Bytes bytes) {
  static constexpr Page kZeros{};
  return std::memcmp(bytes.data(), kZeros.data(), bytes.size()) == 0;
}

// Returns the pages of `pages` whose columns do not add up, and by how much.
absl::StatusOr<std::map<uint64_t, Page>> Mismatches(Volume& volume, Range pages) {
  std::map<uint64_t, Page> mismatches;
  for (uint64_t page = pages.offset; page < pages.end(); page += kPageBytes) {
    ColumnSet column;
    column.Add({page, kPageBytes});
    const ColumnGuard guard(volume.locks, column);
    Page mismatch;
    PGL_RETURN_IF_ERROR(ColumnMismatch(volume, page, mismatch));
    if (!IsZero(mismatch)) mismatches[page] = mismatch;
  }
  return mismatches;
}

}  // namespace

absl::Status Mender::Commit(ChangeSet& changes, CommitHooks& hooks) {
  const std::scoped_lock lock(committing_);
  changes.is_repair = true;
  PGL_CHECK(committer_.Plan(changes) == 0);
  return committer_.Commit(hooks);
}

absl::StatusOr<Mender::StripeDamage> Mender::SurveyStripe(uint64_t offset) {
  const Zone& zone = volume_.geometry.ZoneAt(offset);
  const auto append = [](auto& to, const auto& from) {
    to.insert(to.end(), from.begin(), from.end());
  };
  StripeDamage damage;
  for (uint64_t index = zone.ColumnOf(offset) / kChunkBytes; index < zone.data_chunks;
       index += zone.row_chunks()) {
    const ChunkInspection inspection(volume_, zone.first_chunk + index);
    PGL_RETURN_IF_ERROR(inspection.status());
    append(damage.broken, inspection.broken());
    append(damage.waiting, inspection.waiting());
    append(damage.unread_pages, inspection.unread_pages());
  }
  return damage;
}

absl::StatusOr<std::vector<Range>> Mender::InspectStripe(uint64_t offset) {
  PGL_ASSIGN_OR_RETURN(StripeDamage damage, SurveyStripe(offset));
  if (!damage.waiting.empty()) return UnreadablePageError(PagesOf(damage.waiting[0]).offset);
  return std::move(damage.broken);
}

// Commits leave a mismatch as it is. So if it is the same before and after all the data in its
// columns has verified, the fault is in parity.
absl::Status Mender::CheckParity(Range pages, bool report) {
  const RepairClock clock;
  for (int attempt = 0; attempt < kMaxAttempts; ++attempt) {
    PGL_ASSIGN_OR_RETURN(const auto mismatches, Mismatches(volume_, pages));
    if (mismatches.empty()) break;
    PGL_ASSIGN_OR_RETURN(const std::vector<Range> broken, InspectStripe(pages.offset));

    // Under a unit that is beyond repair, parity is the last trace of it. That stays.
    std::map<uint64_t, Page> corrections = mismatches;
    const Zone& zone = volume_.geometry.ZoneAt(pages.offset);
    ChangeSet changes;
    for (auto& [page, correction] : corrections) {
      for (const Range unit : broken) {
        const Range under = Range{page, kPageBytes}.Intersect(
            {volume_.geometry.ParityOf(unit.offset), unit.length});
        if (under.length > 0) std::memset(&correction[under.offset - page], 0, under.length);
      }
      if (IsZero(correction)) continue;
      changes.edits.push_back(
          {{zone.data().offset + zone.ColumnOf(page), kPageBytes}, correction.data(), nullptr});
    }
    if (changes.empty()) break;

    WhenLocked unchanged([&] {
      for (const Edit& edit : changes.edits) {
        const uint64_t page = volume_.geometry.ParityOf(edit.range.offset);
        Page now;
        PGL_RETURN_IF_ERROR(ColumnMismatch(volume_, page, now));
        if (now != mismatches.at(page)) return Overtaken();
      }
      return absl::OkStatus();
    });
    absl::Status status = Commit(changes, unchanged);
    if (absl::IsAborted(status)) continue;
    if (status.ok() && report) {
      const uint64_t first = volume_.geometry.ParityOf(changes.edits.front().range.offset);
      const uint64_t last = volume_.geometry.ParityOf(changes.edits.back().range.offset);
      volume_.ledger.Record(clock.Event(FaultKind::kScribble, Region::kParity,
                                        {first, last + kPageBytes - first}, true));
    }
    return status;
  }
  return absl::OkStatus();
}

// `seen` is the covered part of the chunk, as the inspection that condemned these slots found it.
absl::Status Mender::Reseal(std::span<const Range> slots, Bytes seen, SlotState state) {
  std::vector<std::byte> before(seen.size());
  std::vector<std::byte> after(seen.size());
  const auto part = [](auto& chunk, Range slot) {
    return std::span(chunk).subspan(slot.offset % kChunkBytes, slot.length);
  };
  ChangeSet changes;
  for (const Range slot : slots) {
    volume_.sums.SealSlot(slot.offset, part(after, slot), state, 0, 0);
    changes.edits.push_back({slot, part(before, slot).data(), part(after, slot).data()});
    if (volume_.ledger.IsDeferred(slot.offset)) changes.deferrals.push_back({slot.offset, false});
  }
  // An empty run may have been retired since, which leaves its bytes as they were.
  const ChunkIndex chunk = volume_.geometry.ZoneAt(slots[0].offset).ChunkOf(slots[0].offset);
  WhenLocked take_from_parity([&] {
    const ChunkEntry entry = volume_.chunks.Get(chunk);
    for (const Range slot : slots) {
      if (!entry.is_run() || entry.slot_bytes() != slot.length ||
          slot.offset % kChunkBytes >= entry.covered_bytes()) {
        return Overtaken();
      }
      PGL_RETURN_IF_ERROR(ReadRepairing(volume_, slot.offset, part(before, slot)));
      if (!SameBytes(part(before, slot), part(seen, slot))) return Overtaken();
      // One whose free was deferred may be sound, and then is what parity holds.
      if (volume_.sums.SlotHolds(slot.offset, part(before, slot))) continue;
      PGL_RETURN_IF_ERROR(RebuildRange(volume_, slot.offset, part(before, slot)));
    }
    return absl::OkStatus();
  });
  return Commit(changes, take_from_parity);
}

absl::Status Mender::ResealLost(ChunkIndex chunk, Range slot) {
  absl::Status status = Overtaken();
  for (int attempt = 0; attempt < kMaxAttempts && absl::IsAborted(status); ++attempt) {
    // Whatever else in these columns can still be repaired needs the old parity.
    PGL_RETURN_IF_ERROR(InspectStripe(slot.offset).status());
    std::vector<std::byte> seen;
    {
      const ChunkInspection inspection(volume_, chunk);
      PGL_RETURN_IF_ERROR(inspection.status());
      if (!inspection.IsBroken(slot)) return absl::OkStatus();
      if (std::ranges::count(inspection.spoiled(), slot) > 0) {
        return absl::NotFoundError("the object has been freed already");
      }
      const Bytes bytes = inspection.BytesAt(inspection.covered());
      seen.assign(bytes.begin(), bytes.end());
    }
    status = Reseal(std::span(&slot, 1), seen, SlotState::kLost);
  }
  return absl::IsAborted(status) ? absl::DataLossError(status.message()) : status;
}

// Other commits change the count and the slots alike, so the difference stays as it was found.
absl::Status Mender::Recount(ChunkIndex chunk, ChunkEntry entry, int32_t miscount) {
  if (miscount == 0) return absl::OkStatus();
  const RepairClock clock;
  ChangeSet changes;
  changes.chunk_edits.push_back(
      {.chunk = chunk, .slot_bytes = entry.slot_bytes(), .live_change = miscount});
  CommitHooks none;
  PGL_RETURN_IF_ERROR(Commit(changes, none));
  heap_.NoteUnscanned(chunk);
  volume_.ledger.Record(clock.Event(FaultKind::kScribble, Region::kAllocator,
                                    volume_.geometry.ChunkRange(chunk), true));
  return absl::OkStatus();
}

absl::Status Mender::ResealSpoiled(ChunkIndex chunk) {
  std::optional<bool> any_spoiled;  // empty after a step that may have changed it
  {
    const std::scoped_lock lock(recounting_);
    std::optional<ChunkInspection> inspection(std::in_place, volume_, chunk);
    PGL_RETURN_IF_ERROR(inspection->status());
    const ChunkEntry entry = inspection->entry();
    const int32_t miscount = inspection->miscount();
    if (miscount == 0) any_spoiled = !inspection->spoiled().empty();
    inspection.reset();
    PGL_RETURN_IF_ERROR(Recount(chunk, entry, miscount));
  }
  const RepairClock clock;
  const uint64_t start = volume_.geometry.ChunkRange(chunk).offset;
  if (volume_.HasUnreadableStripe(start)) {
    if (!ChunkInspection(volume_, chunk).waiting().empty()) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(ClearVacantColumns(volume_.StripeOf(start)));
    any_spoiled.reset();
  }
  if (!any_spoiled.has_value()) any_spoiled = !ChunkInspection(volume_, chunk).spoiled().empty();
  if (!*any_spoiled) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(InspectStripe(start).status());
  std::vector<Range> slots;
  std::vector<std::byte> seen;
  {
    const ChunkInspection inspection(volume_, chunk);
    PGL_RETURN_IF_ERROR(inspection.status());
    slots = inspection.spoiled();
    const Bytes bytes = inspection.BytesAt(inspection.covered());
    seen.assign(bytes.begin(), bytes.end());
  }
  // Half a chunk at a time keeps each record within the smallest log.
  const size_t batch = slots.empty() ? 1 : kMaxSlotBytes / slots[0].length;
  for (std::span<const Range> rest = slots; !rest.empty();) {
    const std::span<const Range> some = rest.first(std::min(batch, rest.size()));
    rest = rest.subspan(some.size());
    const bool damaged = std::ranges::any_of(
        some, [&](Range slot) { return !volume_.ledger.IsDeferred(slot.offset); });
    PGL_RETURN_IF_ERROR(Reseal(some, seen, SlotState::kDead));
    heap_.NoteUnscanned(chunk);
    if (!damaged) continue;
    volume_.ledger.Record(clock.Event(FaultKind::kScribble, Region::kFreeSpace,
                                      {some[0].offset, some.size() * some[0].length}, true));
  }
  return absl::OkStatus();
}

absl::Status Mender::Retire(std::span<const ChunkIndex> chunks) {
  const std::scoped_lock lock(recounting_);
  const size_t batch = journal_.max_record_bytes() / (2 * kChunkBytes);
  while (!chunks.empty()) {
    const size_t count = std::min(batch, chunks.size());
    PGL_RETURN_IF_ERROR(RetireInOneCommit(chunks.first(count)));
    chunks = chunks.subspan(count);
  }
  return absl::OkStatus();
}

absl::Status Mender::RetireInOneCommit(std::span<const ChunkIndex> chunks) {
  std::vector<std::byte> contents(chunks.size() * kChunkBytes);
  ChangeSet changes;
  std::vector<std::pair<uint64_t, MutableBytes>> unverified;
  for (size_t i = 0; i < chunks.size(); ++i) {
    const Range range = volume_.geometry.ChunkRange(chunks[i]);
    std::optional<ChunkInspection> inspection(std::in_place, volume_, chunks[i]);
    PGL_RETURN_IF_ERROR(inspection->status());
    const ChunkEntry entry = inspection->entry();
    const int32_t miscount = inspection->miscount();
    if (entry.live() > 0 || miscount != 0) {
      inspection.reset();
      PGL_RETURN_IF_ERROR(Recount(chunks[i], entry, miscount));
      continue;
    }
    const Range covered = inspection->covered();
    const MutableBytes before(&contents[i * kChunkBytes], covered.length);
    CopyTo(before.data(), inspection->BytesAt(covered));
    const bool broken = !inspection->broken().empty();
    inspection.reset();
    if (broken) {
      // Its share of parity is then whatever the other rows leave. Two chunks of one stripe cannot
      // both be worked out that way at once, so it goes alone.
      if (chunks.size() > 1) {
        for (const ChunkIndex& chunk : chunks) {
          PGL_RETURN_IF_ERROR(RetireInOneCommit(std::span(&chunk, 1)));
        }
        return absl::OkStatus();
      }
      PGL_RETURN_IF_ERROR(InspectStripe(range.offset).status());
      unverified.emplace_back(range.offset, before);
    }
    changes.edits.push_back({covered, before.data(), nullptr});
    changes.chunk_edits.push_back({.chunk = chunks[i], .replacement = ChunkEntry()});
    for (const uint64_t slot : volume_.ledger.DeferredIn(range)) {
      changes.deferrals.push_back({slot, false});
    }
  }
  if (changes.empty()) return absl::OkStatus();
  WhenLocked take_from_parity([&] {
    for (const auto& [offset, before] : unverified) {
      PGL_RETURN_IF_ERROR(RebuildRange(volume_, offset, before));
    }
    return absl::OkStatus();
  });
  return Commit(changes, take_from_parity);
}

absl::Status Mender::RestoreMetadata(uint64_t page, bool report) {
  return RestoreMetadata(Journal::Pause(journal_), page, report);
}

absl::Status Mender::RestoreMetadata(const Journal::Pause& pause, uint64_t page, bool report) {
  const Geometry& geometry = volume_.geometry;
  const Zone& zone = geometry.ZoneAt(page);
  const uint64_t first = geometry.FirstCopyOf(page);
  if (geometry.log().Contains(first)) return journal_.Mend(pause, {first, kPageBytes}, report);
  if (zone.table().Contains(first)) return ScrubTablePage(volume_, zone, first, report);
  if (first == 0) {
    const Bytes superblock = BytesOf(volume_.superblock);
    PGL_RETURN_IF_ERROR(RestoreMetadataPage(volume_, 0, superblock, report));
    return RestoreMetadataPage(volume_, geometry.mirror_distance(), superblock, report);
  }
  if (first < kLedgerOffset) return journal_.RestoreCheckpoint(pause, report);
  if (first < kLogOffset) {
    const std::scoped_lock lock(volume_.ledger_saving);
    return volume_.ledger_page.Restore(report);
  }
  for (const uint64_t padding : {first, first + zone.mirror_distance()}) {
    ClearMetadataPage(volume_, padding).IgnoreError();  // the ledger has it
  }
  return absl::OkStatus();
}

absl::Status Mender::RepairListed(uint64_t page) {
  if (volume_.geometry.IsInRows({page, kPageBytes})) {
    ColumnSet column;
    volume_.AddColumns({page, kPageBytes}, column);
    const ColumnGuard guard(volume_.locks, column);
    return RepairListedPage(volume_, page);
  }
  const Journal::Pause pause(journal_);
  {
    const std::scoped_lock lock(volume_.ledger_saving);
    PGL_RETURN_IF_ERROR(ClearMetadataPage(volume_, page, true));
  }
  return RestoreMetadata(pause, page, false);
}

// One listing can leave out part of a run of bad blocks, which shows once the rest is cleared.
absl::Status Mender::RepairListedPages() {
  std::set<uint64_t> tried;
  for (;;) {
    const absl::StatusOr<std::vector<uint64_t>> listed = volume_.media.ListBadPages();
    std::vector<uint64_t> pages = volume_.media.TakeSignalledPages();
    if (listed.ok()) pages.insert(pages.end(), listed->begin(), listed->end());
    const size_t tried_before = tried.size();
    for (const uint64_t page : pages) {
      if (page >= volume_.geometry.end() || !tried.insert(page).second) continue;
      RepairListed(page).IgnoreError();  // the ledger has it
    }
    Settle();
    if (tried.size() == tried_before) return listed.status();
  }
}

absl::Status Mender::FinishMending(uint64_t page) {
  if (const std::optional<ChunkIndex> chunk = volume_.geometry.ChunkAt(page)) {
    return ChunkInspection(volume_, *chunk).status();
  }
  if (volume_.geometry.IsInRows({page, kPageBytes})) return CheckParity({page, kPageBytes}, false);
  return page < volume_.geometry.end() ? RestoreMetadata(page, false) : absl::OkStatus();
}

// An error here has made the pool degraded or read-only, which is how the operator learns of it.
void Mender::SettleNow() {
  for (int round = 0; round < kMaxAttempts && volume_.ledger.TakeUnsettled(); ++round) {
    for (const auto& [page, ticket] : volume_.ledger.Mending()) {
      if (volume_.ledger.IsStuck(page)) continue;
      if (FinishMending(page).ok()) volume_.ledger.EndMending(page, ticket);
    }
    if (!volume_.ledger.Writable().ok()) return;
    for (const uint64_t offset : volume_.ledger.TakeSpoiled()) {
      ResealSpoiled(volume_.geometry.ZoneAt(offset).ChunkOf(offset)).IgnoreError();
    }
    volume_.SaveLedger().IgnoreError();
  }
}

}  // namespace pangolin
