// Gives commits their places in the one order of changes, and keeps the latest for watchers.
#pragma once

#include <atomic>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/store.h>

#include "engine/kv/history/interests.h"
#include "engine/kv/history/leash.h"
#include "engine/kv/history/position.h"

namespace pangolin::kv {

// The changes of one commit, in memory.
struct Entry {
  uint64_t first = 0;
  uint64_t end = 0;
  bool is_break = false;  // keys have gone in a way that no change describes
  std::string bytes;
  // Those that lie ahead, by where their change begins in `bytes`.
  std::vector<std::pair<uint64_t, std::shared_ptr<const std::string>>> values;
};
using Entries = std::vector<std::shared_ptr<const Entry>>;

// A commit reserves its numbers while it has its claims, so the order is one in which the commits
// could have run one by one. They may end in another, and watchers are shown only the prefix of
// which each has ended. Thread-safe.
class Feed {
 public:
  struct Ticket {
    uint64_t from = 0;  // where the one before ended
    uint64_t first = 0;
    uint64_t end = 0;
  };

  // Where the feed stands.
  struct Marks {
    Position floor;  // what follows it is in memory
    Position shown;
  };

  explicit Feed(uint64_t buffer_bytes) : buffer_bytes_(buffer_bytes) {}

  // Comes before any other use, or has the store to itself. `ring_blocks` is zero if the pool keeps
  // no history.
  void Begin(Position last, uint32_t tag, uint64_t ring_blocks);
  [[nodiscard]] uint32_t tag() const { return tag_; }

  Leash& leash() { return leash_; }
  [[nodiscard]] Marks marks() const;
  [[nodiscard]] uint64_t published() const { return published_end_; }

  // For a cluster. These need the store to themselves.

  // Lets the store write with this tag, and keeps its entries in memory.
  void Lead(uint32_t tag, std::function<void()> on_entry);
  void StopLeading();
  // The ring has been written or cut by other means.
  void JumpTo(Position last);

  // For writers.

  // Whether watchers may want entries in memory. It turns true only while the store is held still.
  [[nodiscard]] bool keeps() const { return keeps_; }
  // It leaves out the rest of `skipped_bands` bands first, and waits while the blocks are another
  // commit's. If it `may_wait`, it also does while other nodes need them. One of Settle, Cancel,
  // KeepForValue and Stall must follow.
  absl::StatusOr<Ticket> Reserve(uint64_t blocks, bool may_wait, uint64_t skipped_bands = 0);
  // Whether a value of so many blocks may go before the next entry.
  [[nodiscard]] bool LeavesRoomForEntry(uint64_t blocks) const;
  // Before any reader can see the commit.
  void NotePublished(const Ticket& ticket);
  // `entry` may be null if it did not keep them when the commit was published.
  void Settle(const Ticket& ticket, std::shared_ptr<const Entry> entry);
  // The numbers are given out again if no later one is in use.
  void Cancel(const Ticket& ticket);
  // The numbers hold a value for an entry that is yet to come, and are in use until EndValues.
  void KeepForValue(const Ticket& ticket);
  void EndValues();
  // The commit may or may not be there after a restart, so nothing later can be shown.
  void Stall(const absl::Status& why);
  // The first number that has not been given out.
  [[nodiscard]] uint64_t next() const;

  // For watchers.

  // Needs the store held still.
  void Join(std::shared_ptr<Interest> interest);
  void Leave(Interest& interest);
  // Waits until all that a reader may have seen is shown.
  absl::StatusOr<Marks> AwaitPublished() const;
  // Gives some entries from `from` on, in reverse, unless that lies before the floor.
  Marks Read(const Position& from, Entries& entries) const;
  // Has the watcher woken by the next change in its range. False if there is more past `at`
  // already.
  absl::StatusOr<bool> Sleep(Interest& interest, const Position& at);
  // Ends that. Returns how far the watcher has got meanwhile, if it was asleep.
  std::optional<Position> Wake(Interest& interest);

  [[nodiscard]] WatchStatus status() const;

 private:
  struct Running {
    Ticket ticket;
    bool settled = false;
    std::shared_ptr<const Entry> entry;
  };

  absl::StatusOr<bool> IsAllowed(const Ticket& ticket, bool may_wait, int waits) const;
  std::vector<Running>::iterator Find(const Ticket& ticket);
  void TakeBackUnused();
  // These leave what is dropped to the caller, who frees it without the lock.
  void ShowSettled(Entries& dropped);
  void Show(Running& commit, Entries& dropped);
  void DropOldest(Entries& dropped);
  uint64_t& BytesLike(uint64_t weight);

  const uint64_t buffer_bytes_;
  std::atomic<uint32_t> tag_{0};
  uint64_t ring_blocks_ = 0;
  std::atomic<bool> keeps_{false};
  Leash leash_;

  alignas(64) mutable std::mutex mutex_;
  std::atomic<uint64_t> published_end_{0};
  uint64_t next_ = 0;
  std::vector<Running> running_;  // in order
  bool has_values_ahead_ = false;
  absl::Status stall_;
  Marks marks_;
  std::function<void()> on_entry_;  // set while it leads

  std::deque<std::shared_ptr<const Entry>> entries_;
  uint64_t small_bytes_ = 0;
  uint64_t large_bytes_ = 0;

  Interests interests_;
  uint64_t watchers_ = 0;
  uint64_t sleepers_ = 0;
  Position last_left_at_;
};

}  // namespace pangolin::kv
