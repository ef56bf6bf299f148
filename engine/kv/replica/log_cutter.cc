#include "engine/kv/replica/log_cutter.h"

#include <algorithm>
#include <utility>

#include <absl/container/btree_set.h>

#include "engine/base/status.h"
#include "engine/kv/replica/log_reader.h"

namespace pangolin::kv {
namespace {

// The log may go on with gaps where it had entries, and no reader must find those there. So the
// blocks from `first` to `end` that are past `head` are made blank, while there is no log.
absl::Status Cut(Store::Impl& store, Position start, Position head, uint64_t first, uint64_t end) {
  Ring& ring = store.history.ring();
  Membership& membership = store.history.membership();
  const std::string note = membership.state().note;
  Transaction transaction(*store.pool);
  PGL_RETURN_IF_ERROR(membership.Commit(transaction, {{Membership::kNoLog}, note}));
  for (uint64_t number = first; number < end; ++number) {
    const absl::StatusOr<BlockHeader> header = ring.HeaderAt(number);
    if (header.ok() && header->number < head.block) continue;
    PGL_RETURN_IF_ERROR(ring.Write(transaction, {number}, 0, 1));
    if (!transaction.HasLogRoom()) PGL_RETURN_IF_ERROR(transaction.Commit());
  }
  PGL_RETURN_IF_ERROR(transaction.Commit());
  if (head.tag == 0) return absl::OkStatus();
  if (start.block == head.block) {
    PGL_RETURN_IF_ERROR(ring.Write(transaction, {head.block - 1, head.tag}, 0, 1));
  }
  transaction.SetAnchor(kHistoryEndAnchor, head.block);
  PGL_RETURN_IF_ERROR(membership.Commit(transaction, {start, note}));
  store.history.feed().JumpTo(head);
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::vector<std::string>> RewindLog(Store::Impl& store, LogPosition limit) {
  constexpr size_t kMostKeyBytes = 32 * kMiB;
  const LogReader log(store.committed, store.history);
  absl::Status beyond = absl::OutOfRangeError("the history does not name all that was changed");
  const std::optional<LogPosition> to = log.LastUpTo(limit);
  const uint64_t end = log.head().number;
  if (!to || end - to->number >= store.history.ring().capacity()) return beyond;
  absl::btree_set<std::string> keys;
  size_t bytes = 0;
  for (uint64_t at = to->number; at < end;) {
    PGL_ASSIGN_OR_RETURN(const std::optional<ShippedEntry> entry, log.NextInPool(at, end));
    if (!entry || entry->changes.empty() || bytes > kMostKeyBytes) return beyond;
    PGL_ASSIGN_OR_RETURN(const std::vector<StoredChange> changes, ParseChanges(entry->changes));
    for (const StoredChange& change : changes) {
      if (keys.emplace(change.key).second) bytes += sizeof(std::string) + change.key.size();
    }
    at = entry->end;
  }
  PGL_RETURN_IF_ERROR(
      Cut(store, store.history.membership().start(), {to->number, 0, to->tag}, to->number, end));
  return std::vector<std::string>(keys.begin(), keys.end());
}

absl::Status RestartLog(Store::Impl& store, LogPosition head) {
  const Ring& ring = store.history.ring();
  PGL_RETURN_IF_ERROR(ring.obstacle());
  if (ring.capacity() == 0) return absl::FailedPreconditionError("the pool keeps no history");
  if (head.tag != 0 && head.number == 0) return absl::InvalidArgumentError("no log ends at 0");
  const Position start{head.number, 0, head.tag};
  const bool has_later = head.tag != 0 && store.pool->anchor(kHistoryEndAnchor) > head.number;
  return Cut(store, start, start, head.number, head.number + (has_later ? ring.capacity() : 0));
}

}  // namespace pangolin::kv
