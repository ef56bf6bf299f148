// The part of FaultLedger that lists what is lost, unreadable or freed unseen.
#include <algorithm>
#include <iterator>
#include <utility>

#include "engine/redundancy/fault_ledger.h"

namespace pangolin {
namespace {

// Returns whether that changes the list. It does not take in more than it has room for.
bool ReplaceWithin(std::set<uint64_t>& list, Range range, std::span<const uint64_t> offsets,
                   bool& overflowed) {
  const auto first = list.lower_bound(range.offset);
  const auto last = list.lower_bound(range.end());
  if (std::equal(first, last, offsets.begin(), offsets.end())) return false;
  list.erase(first, last);
  if (list.size() + offsets.size() <= FaultLedger::kMaxLost) {
    list.insert(offsets.begin(), offsets.end());
  } else {
    overflowed = true;
  }
  return true;
}

}  // namespace

void FaultLedger::ListsChanged() {
  any_suspect_ = !lost_.empty() || !waiting_.empty() || !deferred_.empty();
  any_unreadable_ = !unreadable_.empty();
}

void FaultLedger::SetLost(Range range, std::span<const uint64_t> lost,
                          std::span<const uint64_t> waiting) {
  if (lost.empty() && waiting.empty() && !any_suspect()) return;
  if (!waiting.empty()) ++unreadable_meetings_;
  const std::scoped_lock lock(mutex_);
  if (ReplaceWithin(lost_, range, lost, more_lost_)) Changed();
  changed_ |= ReplaceWithin(waiting_, range, waiting, scrub_wanted_);
  ListsChanged();
}

bool FaultLedger::IsBeyondRepair(uint64_t offset) const {
  const std::scoped_lock lock(mutex_);
  return lost_.contains(offset);
}

bool FaultLedger::IsWaiting(uint64_t offset) const {
  const std::scoped_lock lock(mutex_);
  return waiting_.contains(offset);
}

bool FaultLedger::IsListed(uint64_t offset) const {
  const std::scoped_lock lock(mutex_);
  return lost_.contains(offset) || waiting_.contains(offset) || deferred_.contains(offset);
}

std::vector<uint64_t> FaultLedger::Lost() const {
  const std::scoped_lock lock(mutex_);
  std::vector<uint64_t> all;
  std::ranges::set_union(lost_, waiting_, std::back_inserter(all));
  return all;
}

void FaultLedger::NoteUnreadablePage(uint64_t stripe, uint64_t page) {
  ++unreadable_meetings_;
  const std::scoped_lock lock(mutex_);
  if (unreadable_.size() < kMaxUnreadablePages) unreadable_.emplace(stripe, page);
  ListsChanged();
}

void FaultLedger::ForgetUnreadablePage(uint64_t stripe, uint64_t page) {
  if (!any_unreadable()) return;
  const std::scoped_lock lock(mutex_);
  unreadable_.erase({stripe, page});
  ListsChanged();
}

bool FaultLedger::HasUnreadablePage(uint64_t stripe) const {
  const std::scoped_lock lock(mutex_);
  const auto next = unreadable_.lower_bound({stripe, 0});
  return next != unreadable_.end() && next->first == stripe;
}

std::vector<uint64_t> FaultLedger::UnreadablePages(std::optional<uint64_t> stripe) const {
  const std::scoped_lock lock(mutex_);
  std::vector<uint64_t> pages;
  for (auto next = unreadable_.lower_bound({stripe.value_or(0), 0});
       next != unreadable_.end() && next->first == stripe.value_or(next->first); ++next) {
    pages.push_back(next->second);
  }
  return pages;
}

bool FaultLedger::ReserveDeferral() {
  const std::scoped_lock lock(mutex_);
  if (deferred_.size() + reserved_deferrals_ >= LedgerPage::kMaxDeferred) return false;
  ++reserved_deferrals_;
  return true;
}

void FaultLedger::ReleaseDeferrals(size_t count) {
  const std::scoped_lock lock(mutex_);
  reserved_deferrals_ -= count;
}

void FaultLedger::SetDeferred(uint64_t slot, bool deferred) {
  const std::scoped_lock lock(mutex_);
  if (deferred) {
    deferred_.insert(slot);
  } else {
    deferred_.erase(slot);
  }
  changed_ = true;
  deferrals_changed_ = true;
  ListsChanged();
}

std::vector<uint64_t> FaultLedger::DeferredIn(Range range) const {
  if (!any_suspect()) return {};
  const std::scoped_lock lock(mutex_);
  return {deferred_.lower_bound(range.offset), deferred_.lower_bound(range.end())};
}

void FaultLedger::PostponeSpoiled(uint64_t chunk_offset) {
  const std::scoped_lock lock(mutex_);
  postponed_.insert(chunk_offset);
}

bool FaultLedger::any_waiting() const {
  const std::scoped_lock lock(mutex_);
  return !unreadable_.empty() || !waiting_.empty() || !deferred_.empty() || !postponed_.empty();
}

std::set<uint64_t> FaultLedger::TakeWaitingChunks() {
  const std::scoped_lock lock(mutex_);
  std::set<uint64_t> chunks = std::exchange(postponed_, {});
  for (const std::set<uint64_t>* list : {&waiting_, &deferred_}) {
    for (const uint64_t offset : *list) chunks.insert(RoundDown(offset, kChunkBytes));
  }
  return chunks;
}

}  // namespace pangolin
