#include "engine/kv/expiry/backfill.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {

bool Backfill::IsDue() {
  if (space_.expiry.complete() || !space_.pool.Writable().ok()) {
    cursor_.reset();
    knows_gaps_ = true;
    return false;
  }
  const uint64_t free_bytes = space_.pool.free_bytes();
  least_free_bytes_ = std::min(least_free_bytes_, free_bytes);
  return in_pass() || !knows_gaps_ || space_.expiry.gap_due_millis().value_or(0) <= space_.Now() ||
         free_bytes - least_free_bytes_ >= kMiB;
}

void Backfill::Restart() {
  cursor_.reset();
  knows_gaps_ = false;
}

void Backfill::RetryLater() {
  constexpr uint64_t kRetryPeriodMillis = 10'000;
  space_.expiry.NoteGap(now_millis_ + kRetryPeriodMillis);
}

// Returns whether it freed the key.
absl::StatusOr<bool> Backfill::FillKey(const std::string& key, Link link, bool may_allocate) {
  const absl::StatusOr<RecordView> record = space_.reader.Record(link, key);
  if (absl::IsUnavailable(record.status())) RetryLater();
  if (!record.ok() || record->header.expire_unix_millis == 0) return false;
  const ExpiryKey entry(record->header);
  if (!record->IsExpiredAt(now_millis_)) {
    PGL_RETURN_IF_ERROR(space_.expiry.Set(entry, link.id(), may_allocate));
    return false;
  }
  PGL_RETURN_IF_ERROR(space_.expiry.Remove(entry));
  space_.SaveTime(now_millis_);
  return mutator_.RemoveExpired(link.id(), *record);
}

absl::StatusOr<uint64_t> Backfill::FillLeaves(bool may_allocate, std::optional<std::string>& next) {
  constexpr int kLeavesPerSlice = 16;
  uint64_t freed = 0;
  next = cursor_;
  for (int leaves = 0; leaves < kLeavesPerSlice && next; ++leaves) {
    LeafSpan span;
    if (!space_.reader.Seek(next, false, span).ok()) RetryLater();
    next = span.upper;
    std::vector<std::pair<std::string, Link>> expiring;
    for (size_t index = 0; index < span.leaf.count(); ++index) {
      const Cell cell = span.leaf.cell(index);
      if (cell.link.expires()) expiring.emplace_back(cell.key, cell.link);
    }
    for (const auto& [key, link] : expiring) {
      PGL_ASSIGN_OR_RETURN(const bool removed, FillKey(key, link, may_allocate));
      freed += removed ? 1 : 0;
      if (!mutator_.HasRoom()) PGL_RETURN_IF_ERROR(space_.Commit());
    }
  }
  if (!next && !space_.expiry.gap_due_millis()) space_.expiry.SetComplete(true);
  PGL_RETURN_IF_ERROR(space_.Commit());
  PGL_RETURN_IF_ERROR(FreeDrafts(space_));
  return freed;
}

absl::StatusOr<uint64_t> Backfill::RunSlice(bool may_allocate) {
  now_millis_ = space_.Now();
  if (!in_pass()) {
    space_.expiry.ForgetGaps();
    cursor_ = "";
    knows_gaps_ = true;
    full_ = false;
    least_free_bytes_ = kNever;
  }
  // A rebuild hides keys from the walk, and needs the room more.
  const bool rebuilding = !space_.doubts().rebuilding.empty();
  if (rebuilding) RetryLater();
  std::optional<std::string> next;
  absl::StatusOr<uint64_t> freed = FillLeaves(may_allocate && !full_ && !rebuilding, next);
  if (IsPoolFull(freed.status()) && !std::exchange(full_, true)) {
    space_.Abort();
    freed = FillLeaves(false, next);
  }
  if (!freed.ok()) {
    RetryLater();
    space_.Abort();
  }
  cursor_ = std::move(next);
  return freed;
}

}  // namespace pangolin::kv
