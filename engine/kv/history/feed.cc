#include "engine/kv/history/feed.h"

#include <algorithm>

#include "engine/base/bytes.h"
#include "engine/base/status.h"
#include "engine/kv/locks/backoff.h"
#include "engine/kv/read/request.h"
#include "engine/kv/schema.h"

namespace pangolin::kv {
namespace {

// Large entries have a bound of their own, so that one does not push out all that came before it.
constexpr uint64_t kLargeBytesPerBufferByte = 5;

uint64_t WeightOf(const Entry& entry) {
  constexpr uint64_t kOverheadBytes = 160;
  uint64_t bytes = kOverheadBytes + entry.bytes.size();
  for (const auto& [offset, value] : entry.values) bytes += value->size();
  return bytes;
}

}  // namespace

void Feed::Begin(Position last, uint32_t tag, uint64_t ring_blocks) {
  JumpTo(last);
  const std::scoped_lock lock(mutex_);
  tag_ = tag;
  ring_blocks_ = ring_blocks;
}

void Feed::JumpTo(Position last) {
  std::deque<std::shared_ptr<const Entry>> dropped;
  const std::scoped_lock lock(mutex_);
  dropped.swap(entries_);
  small_bytes_ = large_bytes_ = 0;
  published_end_ = next_ = last.block;
  marks_ = {last, last};
}

// What the members lack of an earlier epoch may be all that their histories hold.
void Feed::Lead(uint32_t tag, std::function<void()> on_entry) {
  const Position last = marks().shown;
  JumpTo(last);
  const std::scoped_lock lock(mutex_);
  tag_ = tag;
  keeps_ = true;
  on_entry_ = std::move(on_entry);
  leash_.HoldUntil(last.block);
  leash_.Refuse(absl::OkStatus());
}

void Feed::StopLeading() {
  JumpTo(marks().shown);
  const std::scoped_lock lock(mutex_);
  on_entry_ = nullptr;
}

Feed::Marks Feed::marks() const {
  const std::scoped_lock lock(mutex_);
  return marks_;
}

bool Feed::LeavesRoomForEntry(uint64_t blocks) const {
  // Also for that of a short job, which may pass the value.
  constexpr uint64_t kShortJobBlocks = 5 * kMiB / 4 / kBlockBodyBytes;
  const std::scoped_lock lock(mutex_);
  const uint64_t window = leash_.window_blocks();
  const uint64_t room = std::clamp(kShortJobBlocks, window / 8, window / 2);
  return next_ + blocks - marks_.shown.block < window - room;
}

// A node that is not a member gets a second or two to catch up, and must then copy every key.
absl::StatusOr<bool> Feed::IsAllowed(const Ticket& ticket, bool may_wait, int waits) const {
  constexpr int kMostWaitsForOthers = 4000;
  PGL_ASSIGN_OR_RETURN(const Leash::Verdict verdict, leash_.Judge(ticket.end));
  if (verdict == Leash::Verdict::kGo) return true;
  if (!may_wait) return absl::UnavailableError("the write must wait for other nodes");
  if (ticket.end - marks_.shown.block >= leash_.window_blocks()) return TooLargeForHistory();
  return verdict == Leash::Verdict::kWaitForOthers && waits > kMostWaitsForOthers;
}

absl::StatusOr<Feed::Ticket> Feed::Reserve(uint64_t blocks, bool may_wait, uint64_t skipped_bands) {
  Backoff backoff;
  for (int waits = 0;; backoff.Wait(), waits = std::min(waits + 1, 1 << 20)) {
    const std::scoped_lock lock(mutex_);
    const uint64_t first =
        skipped_bands == 0 ? next_ : RoundDown(next_, kBandBlocks) + skipped_bands * kBandBlocks;
    const Ticket ticket{next_, first, first + blocks};
    if (leash_.is_on()) {
      PGL_ASSIGN_OR_RETURN(const bool allowed, IsAllowed(ticket, may_wait, waits));
      if (!allowed) continue;
    }
    if (ring_blocks_ == 0 || running_.empty() ||
        ticket.end - running_.front().ticket.first <= ring_blocks_) {
      running_.push_back({ticket});
      next_ = ticket.end;
      return ticket;
    }
    PGL_RETURN_IF_ERROR(stall_);
  }
}

void Feed::NotePublished(const Ticket& ticket) {
  for (uint64_t seen = published_end_; seen < ticket.end;) {
    published_end_.compare_exchange_weak(seen, ticket.end);
  }
}

std::vector<Feed::Running>::iterator Feed::Find(const Ticket& ticket) {
  return std::ranges::find(running_, ticket.first,
                           [](const Running& commit) { return commit.ticket.first; });
}

void Feed::Settle(const Ticket& ticket, std::shared_ptr<const Entry> entry) {
  thread_local Entries dropped;
  {
    const std::scoped_lock lock(mutex_);
    *Find(ticket) = {ticket, true, std::move(entry)};
    ShowSettled(dropped);
  }
  dropped.clear();
}

// Or a disk that fails every write for a moment would send the ring round, past recent history.
void Feed::Cancel(const Ticket& ticket) {
  Entries dropped;
  const std::scoped_lock lock(mutex_);
  running_.erase(Find(ticket));
  if (next_ == ticket.end) next_ = ticket.from;
  ShowSettled(dropped);
  TakeBackUnused();
}

void Feed::KeepForValue(const Ticket& ticket) {
  Entries dropped;
  const std::scoped_lock lock(mutex_);
  running_.erase(Find(ticket));
  has_values_ahead_ = true;
  ShowSettled(dropped);
}

void Feed::EndValues() {
  const std::scoped_lock lock(mutex_);
  has_values_ahead_ = false;
  TakeBackUnused();
}

// Numbers past the last entry count against a cluster's window, which only an entry moves on.
void Feed::TakeBackUnused() {
  if (running_.empty() && !has_values_ahead_) next_ = marks_.shown.block;
}

void Feed::Stall(const absl::Status& why) {
  const std::scoped_lock lock(mutex_);
  stall_ = why;
}

uint64_t Feed::next() const {
  const std::scoped_lock lock(mutex_);
  return next_;
}

void Feed::ShowSettled(Entries& dropped) {
  auto commit = running_.begin();
  for (; commit != running_.end() && commit->settled; ++commit) Show(*commit, dropped);
  if (on_entry_ && commit != running_.begin()) on_entry_();
  running_.erase(running_.begin(), commit);
}

uint64_t& Feed::BytesLike(uint64_t weight) {
  return weight > buffer_bytes_ / 8 ? large_bytes_ : small_bytes_;
}

void Feed::DropOldest(Entries& dropped) {
  const Entry& oldest = *dropped.emplace_back(std::move(entries_.front()));
  entries_.pop_front();
  const uint64_t weight = WeightOf(oldest);
  BytesLike(weight) -= weight;
  marks_.floor = {oldest.end, 0, tag_};
  // The next to go have long left the CPU's cache, and a new entry will reuse their memory.
  if (entries_.size() < 2) return;
  constexpr size_t kMostFetchedBytes = 4 * kKiB;
  const std::string& bytes = entries_[0]->bytes;
  for (size_t at = 0; at < std::min(bytes.size(), kMostFetchedBytes); at += kCacheLineBytes) {
    PrefetchForStore(&bytes[at]);
  }
  PrefetchForStore(&entries_[1]->first);
  PrefetchForStore(&entries_[1]->values);
}

void Feed::Show(Running& commit, Entries& dropped) {
  const Position before = std::exchange(marks_.shown, {commit.ticket.end, 0, tag_});
  // No position that has been given out is of any use now, so commits can go by without a number.
  if (keeps_ && !on_entry_ && watchers_ == 0 && last_left_at_.IsBefore(marks_.floor))
    keeps_ = false;
  if (commit.entry == nullptr || !keeps_) {
    while (!entries_.empty()) DropOldest(dropped);
    marks_.floor = marks_.shown;
    return;
  }
  const Entry& entry = *entries_.emplace_back(std::move(commit.entry));
  const uint64_t weight = WeightOf(entry);
  BytesLike(weight) += weight;
  while (entries_.size() > 1 && (small_bytes_ > buffer_bytes_ ||
                                 large_bytes_ / kLargeBytesPerBufferByte > buffer_bytes_)) {
    DropOldest(dropped);
  }
  if (sleepers_ == 0) return;
  const auto wake = [&](Interest& interest) {
    if (!std::exchange(interest.asleep, false)) return;
    --sleepers_;
    interest.woken_at = before;
    interest.wake();
  };
  entry.is_break ? interests_.ForEach(wake) : interests_.ForEachOf(entry.bytes, wake);
}

void Feed::Join(std::shared_ptr<Interest> interest) {
  const std::scoped_lock lock(mutex_);
  ++watchers_;
  interests_.Add(std::move(interest));
  keeps_ = true;
}

void Feed::Leave(Interest& interest) {
  const std::scoped_lock lock(mutex_);
  if (std::exchange(interest.asleep, false)) --sleepers_;
  interests_.Remove(interest);
  --watchers_;
  last_left_at_ = marks_.shown;
}

absl::StatusOr<Feed::Marks> Feed::AwaitPublished() const {
  const uint64_t end = published_end_;
  for (Backoff backoff;; backoff.Wait()) {
    const std::scoped_lock lock(mutex_);
    if (marks_.shown.block >= end) return marks_;
    PGL_RETURN_IF_ERROR(stall_);
  }
}

Feed::Marks Feed::Read(const Position& from, Entries& entries) const {
  constexpr std::ptrdiff_t kMostEntries = 64;
  const std::scoped_lock lock(mutex_);
  if (from.IsBefore(marks_.floor)) return marks_;
  const auto first = std::ranges::upper_bound(entries_, from.block, {},
                                              [](const auto& entry) { return entry->end; });
  const auto end = first + std::min(entries_.end() - first, kMostEntries);
  entries.assign(std::make_reverse_iterator(end), std::make_reverse_iterator(first));
  return marks_;
}

absl::StatusOr<bool> Feed::Sleep(Interest& interest, const Position& at) {
  const std::scoped_lock lock(mutex_);
  if (at.IsBefore(marks_.shown)) return false;
  if (marks_.shown.block < published_end_) PGL_RETURN_IF_ERROR(stall_);
  interest.asleep = true;
  ++sleepers_;
  return true;
}

std::optional<Position> Feed::Wake(Interest& interest) {
  const std::scoped_lock lock(mutex_);
  if (!std::exchange(interest.asleep, false)) return std::exchange(interest.woken_at, std::nullopt);
  --sleepers_;
  return marks_.shown;
}

WatchStatus Feed::status() const {
  const std::scoped_lock lock(mutex_);
  return {.watchers = watchers_,
          .buffer_bytes = small_bytes_ + large_bytes_,
          .history_bytes = ring_blocks_ * kBlockBytes};
}

}  // namespace pangolin::kv
