#include "engine/kv/reaper.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "engine/kv/drafts.h"

namespace pangolin::kv {

bool Reaper::IsDue() {
  return space_.pool.anchor(kExpiringCountAnchor) != 0 && space_.pool.Writable().ok() &&
         std::min(next_expiry_, mutator_.earliest_expiry()) <= space_.Now();
}

absl::StatusOr<uint64_t> Reaper::ReapSomeLeaves() {
  constexpr int kLeavesPerSlice = 16;
  const uint64_t now = space_.Now();
  uint64_t freed = 0;
  for (int leaves = 0; leaves < kLeavesPerSlice && in_pass_; ++leaves) {
    LeafSpan span;
    const absl::Status found = space_.reader.Seek(cursor_, false, span);
    if (!found.ok() && !IsLostOrUnreadable(found)) return found;
    std::vector<std::pair<std::string, Link>> expired;
    for (size_t index = 0; index < span.leaf.count(); ++index) {
      const Cell cell = span.leaf.cell(index);
      if (!cell.link.expires()) continue;
      // A lost record stays until the operator has seen it.
      const absl::StatusOr<RecordView> record = space_.reader.Record(cell.link, cell.key);
      if (!record.ok() || record->header.expire_unix_millis == 0) continue;
      if (record->IsExpiredAt(now)) {
        expired.emplace_back(cell.key, cell.link);
      } else {
        earliest_in_pass_ = std::min(earliest_in_pass_, record->header.expire_unix_millis);
      }
    }
    for (const auto& [key, link] : expired) {
      PGL_RETURN_IF_ERROR(mutator_.Remove(key, link));
      ++freed;
      if (!space_.transaction.HasLogRoom()) PGL_RETURN_IF_ERROR(space_.Commit());
    }
    in_pass_ = span.upper.has_value();
    cursor_ = span.upper.value_or("");
  }
  PGL_RETURN_IF_ERROR(space_.Commit());
  PGL_RETURN_IF_ERROR(FreeDrafts(space_));
  return freed;
}

absl::StatusOr<uint64_t> Reaper::RunSlice() {
  if (!std::exchange(in_pass_, true)) {
    next_expiry_ = std::min(next_expiry_, mutator_.TakeEarliestExpiry());
    earliest_in_pass_ = kNever;
    cursor_.clear();
  }
  absl::StatusOr<uint64_t> freed = ReapSomeLeaves();
  if (!freed.ok()) {
    space_.Abort();
    in_pass_ = false;
  } else if (!in_pass_) {
    next_expiry_ = earliest_in_pass_;
  }
  return freed;
}

absl::StatusOr<uint64_t> Reaper::RunToEnd() {
  uint64_t freed = 0;
  if (!IsDue()) return freed;
  in_pass_ = false;  // keys behind the cursor may have expired since it passed them
  do {
    PGL_ASSIGN_OR_RETURN(const uint64_t some, RunSlice());
    freed += some;
  } while (in_pass_);
  return freed;
}

}  // namespace pangolin::kv
