#include "engine/tx/committer.h"

#include <algorithm>
#include <mutex>
#include <utility>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/log/overflow.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"
#include "engine/tx/apply.h"

namespace pangolin {

size_t Committer::Plan(ChangeSet& changes) {
  journal_.PrefetchTail();
  builder_.Plan(changes);
  if (sizeof(LogHeader) + builder_.entry_bytes() <= journal_.max_record_bytes()) return 0;
  return DivideUp(builder_.entry_bytes(), kChunkBytes);
}

absl::Status Committer::Commit(CommitHooks& hooks, std::span<OverflowPiece> overflow) {
  if (sizeof(LogHeader) + overflow.size_bytes() > journal_.max_record_bytes()) {
    return absl::ResourceExhaustedError("the transaction is too large for this pool's log");
  }
  for (const OverflowPiece& piece : overflow) {
    for (const ChunkIndex chunk : piece.chunks) {
      volume_.AddColumns(volume_.geometry.ChunkRange(chunk), builder_.columns());
    }
  }
  PGL_RETURN_IF_ERROR(journal_.KeepPace(builder_.entry_bytes()));
  for (int mendings = 0;;) {
    std::unique_lock gate(lane_.gate);
    const absl::StatusOr<bool> done = TryCommit(hooks, overflow);
    if (!overflow.empty()) overflowing_entries_ = std::vector<std::byte>();
    if (!passed_over_.empty()) RebuildUnderExclusiveLocks();
    if (!done.ok() || *done) return done.status();
    const uint64_t full_epoch = journal_.epoch();
    gate.unlock();
    const Range pages = std::exchange(unreadable_log_, {});
    if (pages.length == 0) {
      PGL_RETURN_IF_ERROR(journal_.MakeRoom(full_epoch));
      continue;
    }
    PGL_RETURN_IF_ERROR(DeviceAnswers(volume_));
    if (++mendings > kMaxWriteAttempts) return UnreadablePageError(pages.offset);
    PGL_RETURN_IF_ERROR(journal_.Mend(Journal::Pause(journal_), pages, false));
  }
}

absl::StatusOr<bool> Committer::TryCommit(CommitHooks& hooks, std::span<OverflowPiece> overflow) {
  const uint64_t body_bytes = overflow.empty() ? builder_.entry_bytes() : overflow.size_bytes();
  const uint64_t record_bytes = RoundUp(sizeof(LogHeader) + body_bytes, kLogAlignment);
  if (record_.size() < record_bytes) record_.resize(record_bytes);
  const MutableBytes record = MutableBytes(record_).first(record_bytes);
  const MutableBytes body = record.subspan(sizeof(LogHeader), body_bytes);
  std::ranges::fill(record.last(kLogAlignment), std::byte{0});
  if (!overflow.empty()) overflowing_entries_.resize(builder_.entry_bytes());
  const MutableBytes entries = overflow.empty() ? body : MutableBytes(overflowing_entries_);

  const ColumnGuard guard(volume_.locks, builder_.columns());
  // Under the locks: a commit whose fence failed leaves these columns behind its record.
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  PGL_RETURN_IF_ERROR(hooks.OnceLocked());
  if (on_disk_) {
    builder_.PrefetchParity();
    PGL_RETURN_IF_ERROR(builder_.HoldPages(journal_.is_on_loan()));
  }
  PGL_RETURN_IF_ERROR(builder_.Build(entries.data()));
  const std::optional<uint32_t> position = journal_.Reserve(lane_, record_bytes);
  if (!position) return false;
  if (const Range pages = PagesOf({kLogOffset + *position, record_bytes});
      on_disk_ && !journal_.is_on_loan() && !journal_.HoldPlace(pages)) {
    unreadable_log_ = pages;
    return false;
  }

  // What the record names but does not hold must be durable before it is.
  if (!builder_.unlogged().empty()) PGL_RETURN_IF_ERROR(WriteUnlogged());
  if (!overflow.empty()) {
    PGL_RETURN_IF_ERROR(WriteOverflow(volume_, overflow, entries));
    CopyTo(body.data(), std::as_bytes(overflow));
  }
  journal_.PrefetchAnchors(builder_.anchors_set());
  PGL_RETURN_IF_ERROR(journal_.Append(lane_, *position, record, body_bytes,
                                      overflow.empty() ? 0 : LogHeader::kOverflow));

  if (on_disk_) builder_.PrefetchData();
  hooks.BeforePublish();
  Publish(entries);
  hooks.AfterPublish();
  return true;
}

void Committer::Publish(Bytes entries) {
  if (!builder_.patches_parity()) {
    ApplyRecords(volume_, journal_, std::span(&entries, 1),
                 journal_.is_on_loan() ? nullptr : &lane_.unflushed);
    return;
  }
  ApplyAroundBadPages(volume_, journal_, entries, lane_.unflushed, passed_over_);
  builder_.PatchParity(lane_.unflushed, passed_over_);
  // A page that takes loads and no stores will not be rebuilt, so the record must stay in the log.
  for (const Range part : passed_over_) {
    if (volume_.media.IsBad(PagesOf(part).offset)) continue;
    PagesKeepFailing(volume_, part.offset).IgnoreError();
  }
}

// A rebuild needs its column to itself, which a commit that patches parity may not have had.
void Committer::RebuildUnderExclusiveLocks() {
  ColumnSet columns;
  for (const Range part : passed_over_) volume_.AddColumns(part, columns);
  const ColumnGuard guard(volume_.locks, columns);
  RebuildPassedOver(volume_, passed_over_);
  passed_over_.clear();
}

// Repairing a page wipes what parity does not cover yet, so after a fault all is written again.
absl::Status Committer::WriteUnlogged() {
  unlogged_ranges_.clear();
  for (const Edit* edit : builder_.unlogged()) unlogged_ranges_.push_back(edit->range);
  const auto stream = [&](const Edit* edit) {
    return volume_.media.Stream(edit->range.offset, {edit->after, edit->range.length});
  };
  for (int attempt = 0; attempt < kMaxWriteAttempts; ++attempt) {
    if (std::ranges::all_of(builder_.unlogged(), stream)) return volume_.Fence(unlogged_ranges_);
    for (const Range range : unlogged_ranges_) {
      absl::Status repaired = RepairBadPages(volume_, range);
      if (IsUnreadable(repaired)) return repaired;
      if (!repaired.ok()) return volume_.ledger.StopWrites(repaired);
    }
  }
  return PagesKeepFailing(volume_, unlogged_ranges_[0].offset);
}

}  // namespace pangolin
