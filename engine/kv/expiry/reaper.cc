#include "engine/kv/expiry/reaper.h"

#include <algorithm>
#include <mutex>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {

absl::StatusOr<bool> Reaper::ReapEntry(Cell entry, uint64_t& budget, uint64_t& freed) {
  --budget;
  const absl::StatusOr<ObjectView> object = space_.reader().Fetch(entry.link.id(), record_);
  if (absl::IsUnavailable(object.status())) return false;
  // A lost record keeps its key until the operator has seen it, and needs no entry for that.
  const std::optional<RecordView> record = RecordOfEntry(entry.key, object.value_or(ObjectView()));
  if (!record) return true;
  budget -= std::min<uint64_t>(budget, record->header.piece_count);
  PGL_ASSIGN_OR_RETURN(const bool removed, mutator_.RemoveExpired(entry.link.id(), *record));
  freed += removed ? 1 : 0;
  return removed;
}

// The keys lie all over the store, so their cache misses are started together.
void Reaper::LookAhead(const NodeView& leaf, size_t first, size_t end) {
  space_.reader().PrefetchRecords(leaf, first, end, true);
  std::array<Hint, Reader::kMaxLookAhead> hints;
  while (first < end) {
    size_t count = 0;
    for (; first < end && count < hints.size(); ++first) {
      const std::optional<ObjectView> object =
          space_.pool().TryRead(leaf.link(first).id(), records_ahead_[count]);
      const std::optional<std::string_view> key = KeyOf(object.value_or(ObjectView()));
      if (key) hints[count++] = {*key, Operation::Kind::kNone};
    }
    space_.reader().LookAhead(std::span(hints).first(count));
  }
}

absl::Status Reaper::ReapLeaf(uint64_t now_millis, uint64_t& budget, uint64_t& freed) {
  const ExpiryKey last = ExpiryKey::LastAt(now_millis);
  LeafSpan span;
  const absl::Status found = space_.reader().Seek(from_, false, span, false, kExpiryTree);
  if (!IsLostOrUnreadable(found)) PGL_RETURN_IF_ERROR(found);
  const size_t first = span.leaf.LowerBound(from_);
  if (first == span.leaf.count()) {
    --budget;
    behind_ = span.upper && *span.upper <= last.text();
    if (behind_) from_ = *span.upper;
    return absl::OkStatus();
  }
  leaf_.assign(span.leaf.bytes().begin(), span.leaf.bytes().end());
  const NodeView leaf = NodeView::Parse({kExpiryNodeType, leaf_}).value_or(NodeView());
  const size_t end = leaf.UpperBound(last.text(), first);
  LookAhead(leaf, first, std::min<size_t>(end, first + budget));

  size_t next = first;
  absl::StatusOr<bool> gone = true;
  for (; next < end && budget > 0 && (next == first || space_.HasLogRoom()); ++next) {
    gone = ReapEntry(leaf.cell(next), budget, freed);
    if (!gone.value_or(false)) break;
  }
  if (!gone.value_or(false)) from_.assign(leaf.key(next)).push_back('\0');
  PGL_RETURN_IF_ERROR(gone.status());
  behind_ = next < end || (end == leaf.count() && span.upper);
  if (next == first) return absl::OkStatus();
  TreeWriter& tree = expiry_.tree();
  PGL_ASSIGN_OR_RETURN(const Link link, tree.Locate(leaf.key(first)));
  return link ? tree.RemoveHere(next - first) : space_.reader().Doubt(ObjectId::kNull);
}

absl::Status Reaper::ReapHeldGap(uint64_t now_millis, uint64_t& budget, uint64_t& freed) {
  const ExpiryIndex::Gap gap = expiry_.TakeFirstGap();
  const ExpiryKey key(gap.expire_millis, gap.version);
  PGL_ASSIGN_OR_RETURN(const bool gone, ReapEntry({key.text(), Link(gap.record)}, budget, freed));
  if (!gone) expiry_.RetryGapLater(now_millis);
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> Reaper::ReapUntil(uint64_t now_millis, uint64_t budget) {
  const bool writable = space_.pool().Writable().ok() && space_.history().MayReap();
  behind_ = writable && Link(space_.anchor(kExpiryAnchor)).id() != ObjectId::kNull;
  const auto any_due = [&] { return behind_ || (writable && expiry_.HoldsGapDueBy(now_millis)); };
  if (now_millis >= retry_millis_) {
    from_.clear();
    retry_millis_ = now_millis + ExpiryIndex::kRetryPeriodMillis;
  }
  uint64_t freed = 0;
  while (any_due() && budget > 0) {
    const uint64_t freed_before = freed;
    absl::Status status;
    do {
      status =
          behind_ ? ReapLeaf(now_millis, budget, freed) : ReapHeldGap(now_millis, budget, freed);
    } while (status.ok() && any_due() && budget > 0 && mutator_.HasRoom());
    if (LazyTime time(space_.store().clock()); status.ok() && freed > freed_before) {
      space_.SaveTime(time);
    }
    if (status.ok()) status = space_.Commit();
    if (status.ok()) status = FreeDrafts(space_);
    if (!status.ok()) {
      // Only a walk finds the gaps again that were taken.
      if (!expiry_.complete()) expiry_.RetryGapLater(now_millis);
      space_.Abort();
      behind_ = false;
      return status;
    }
  }
  behind_ = any_due();
  return freed;
}

// Damage must not cost a write the room that can be had in other ways.
absl::StatusOr<uint64_t> Reaper::MakeRoom(uint64_t budget) {
  uint64_t freed = Reap(budget).value_or(0);
  if (backfill_.IsDue()) freed += backfill_.RunSlice(false).value_or(0);
  PGL_RETURN_IF_ERROR(space_.pool().Writable());
  return freed;
}

absl::StatusOr<uint64_t> Reaper::ReapAll() {
  constexpr uint64_t kSliceBudget = 1024;
  const uint64_t now_millis = space_.Now();
  uint64_t freed = 0;
  std::unique_lock lock(space_);
  const auto let_others_write = [&] {
    lock.unlock();
    SerialWorkspace::LetOthersWrite();
    lock.lock();
  };
  retry_millis_ = 0;
  for (;; let_others_write()) {
    PGL_ASSIGN_OR_RETURN(const uint64_t some, ReapUntil(now_millis, kSliceBudget));
    freed += some;
    if (!behind_) break;
  }
  // Keys behind a walk that is under way may have expired since it passed them.
  for (backfill_.Restart(); backfill_.IsDue(); let_others_write()) {
    PGL_ASSIGN_OR_RETURN(const uint64_t some, backfill_.RunSlice(true));
    freed += some;
    if (!backfill_.in_pass()) break;
  }
  return freed;
}

uint64_t CountExpired(Committed& store) {
  constexpr int kMaxLeaves = 32'768;
  const uint64_t expiring = store.pool().anchor(kExpiringCountAnchor);
  if (expiring == 0) return 0;
  const ExpiryKey last = ExpiryKey::LastAt(store.clock().Now());
  uint64_t count = 0;
  std::optional<std::string> from = "";
  for (int leaves = 0; leaves < kMaxLeaves && from && *from <= last.text(); ++leaves) {
    LeafSpan span;
    size_t in_leaf = 0;
    const auto count_leaf = [&](Reader& reader) {
      in_leaf = 0;
      PGL_RETURN_IF_ERROR(reader.Seek(from, false, span, false, kExpiryTree));
      const size_t first = span.leaf.LowerBound(*from);
      in_leaf = span.leaf.UpperBound(last.text(), first) - first;
      return absl::OkStatus();
    };
    Read(store, count_leaf).IgnoreError();  // health shows it
    count += in_leaf;
    from = span.upper;
  }
  return std::min(count, expiring);
}

}  // namespace pangolin::kv
