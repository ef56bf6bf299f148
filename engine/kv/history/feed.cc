#include "engine/kv/history/feed.h"

#include <algorithm>

#include "engine/base/bytes.h"
#include "engine/base/status.h"
#include "engine/kv/locks/backoff.h"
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
  tag_ = tag;
  ring_blocks_ = ring_blocks;
  published_end_ = next_ = last.block;
  marks_ = {last, last};
}

absl::StatusOr<Feed::Ticket> Feed::Reserve(uint64_t blocks, uint64_t skipped_bands) {
  for (Backoff backoff;; backoff.Wait()) {
    const std::scoped_lock lock(mutex_);
    const uint64_t first =
        skipped_bands == 0 ? next_ : RoundDown(next_, kBandBlocks) + skipped_bands * kBandBlocks;
    const Ticket ticket{next_, first, first + blocks};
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
void Feed::Cancel(const Ticket& ticket, bool gives_back) {
  Entries dropped;
  const std::scoped_lock lock(mutex_);
  running_.erase(Find(ticket));
  if (gives_back && next_ == ticket.end) next_ = ticket.from;
  ShowSettled(dropped);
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
  if (keeps_ && watchers_ == 0 && last_left_at_.IsBefore(marks_.floor)) keeps_ = false;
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
