#include "engine/kv/expiry/backfill.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {

bool Backfill::IsDue() {
  if (expiry_.complete() || !space_.pool().Writable().ok() || !space_.history().MayReap()) {
    cursor_.reset();
    if (expiry_.complete()) expiry_.ForgetGaps();
    return false;
  }
  const uint64_t free_bytes = space_.pool().free_bytes();
  least_free_bytes_ = std::min(least_free_bytes_, free_bytes);
  return in_pass() || expiry_.gap_due_millis().value_or(0) <= space_.Now() ||
         free_bytes - least_free_bytes_ >= kMiB;
}

void Backfill::Restart() {
  cursor_.reset();
  expiry_.ExpectGaps();
}

// Returns whether it freed the key.
absl::StatusOr<bool> Backfill::FillKey(const std::string& key, Link link, bool may_allocate) {
  const absl::StatusOr<RecordView> record = space_.reader().Record(link, key);
  if (absl::IsUnavailable(record.status())) expiry_.RetryGapLater(now_millis_);
  if (!record.ok() || record->header.expire_unix_millis == 0) return false;
  const ExpiryKey entry(record->header);
  if (!record->IsExpiredAt(now_millis_)) {
    PGL_RETURN_IF_ERROR(expiry_.Set(entry, link.id(), may_allocate));
    return false;
  }
  PGL_RETURN_IF_ERROR(expiry_.Remove(entry));
  LazyTime time(space_.store().clock());
  space_.SaveTime(time);
  return mutator_.RemoveExpired(link.id(), *record);
}

absl::StatusOr<uint64_t> Backfill::FillLeaves(bool may_allocate, std::optional<std::string>& next) {
  constexpr int kLeavesPerSlice = 16;
  uint64_t freed = 0;
  next = cursor_;
  for (int leaves = 0; leaves < kLeavesPerSlice && next; ++leaves) {
    LeafSpan span;
    if (!space_.reader().Seek(next, false, span).ok()) expiry_.RetryGapLater(now_millis_);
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
  if (!next && !expiry_.gap_due_millis()) expiry_.SetComplete(true);
  PGL_RETURN_IF_ERROR(space_.Commit());
  PGL_RETURN_IF_ERROR(FreeDrafts(space_));
  return freed;
}

absl::StatusOr<uint64_t> Backfill::RunSlice(bool may_allocate) {
  now_millis_ = space_.Now();
  if (!in_pass()) {
    expiry_.ForgetGaps();
    cursor_ = "";
    full_ = false;
    least_free_bytes_ = kNever;
  }
  // A rebuild hides keys from the walk, and needs the room more.
  const bool rebuilding = !space_.doubts().rebuilding.empty();
  if (rebuilding) expiry_.RetryGapLater(now_millis_);
  std::optional<std::string> next;
  absl::StatusOr<uint64_t> freed = FillLeaves(may_allocate && !full_ && !rebuilding, next);
  if (IsPoolFull(freed.status()) && !std::exchange(full_, true)) {
    space_.Abort();
    freed = FillLeaves(false, next);
  }
  if (!freed.ok()) {
    expiry_.RetryGapLater(now_millis_);
    space_.Abort();
  }
  cursor_ = std::move(next);
  return freed;
}

}  // namespace pangolin::kv
