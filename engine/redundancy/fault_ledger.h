// What a pool knows about its own damage.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include <absl/status/status.h>
#include <pangolin/health.h>

#include "engine/format/layout.h"

namespace pangolin {

// Times one repair.
class RepairClock {
 public:
  [[nodiscard]] FaultEvent Event(FaultKind kind, Region region, Range range, bool repaired) const;

 private:
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

// Lives in DRAM; Volume saves it. Thread-safe, and takes no other lock while it holds its own.
class FaultLedger {
 public:
  static constexpr size_t kMaxEvents = 4096;
  static constexpr size_t kMaxLost = 1 << 20;
  static constexpr size_t kMaxUnreadablePages = 1 << 16;

  explicit FaultLedger(std::function<void(const FaultEvent&)> on_fault)
      : on_fault_(std::move(on_fault)) {}

  // Adds a saved ledger to what has been found since the pool was opened.
  void Restore(const LedgerPage& page, uint64_t pool_bytes);
  // The page to save, if anything has changed since the last call.
  std::optional<LedgerPage> TakeChanges();

  void Record(const FaultEvent& event);
  [[nodiscard]] std::vector<FaultEvent> Events(size_t limit) const;
  // Since the pool was opened.
  [[nodiscard]] FaultCounts recent_counts() const;

  // A page is being mended from before it is cleared until its contents have been verified.
  // EndMending does nothing if the page was noted again after Mending gave out `ticket`.
  void BeginMending(uint64_t page);
  [[nodiscard]] std::map<uint64_t, uint64_t> Mending() const;  // page to ticket
  [[nodiscard]] bool IsMending(uint64_t page) const;
  void EndMending(uint64_t page, uint64_t ticket);

  // Chunks, by offset, that hold free slots beyond repair or whose count of live ones is wrong.
  void NoteSpoiled(uint64_t chunk_offset);
  std::set<uint64_t> TakeSpoiled();
  // The same for one that cannot be resealed while its stripe has unreadable pages.
  void PostponeSpoiled(uint64_t chunk_offset);

  // Whether there is something to save, or to finish once column locks have been dropped.
  [[nodiscard]] bool unsettled() const { return unsettled_.load(std::memory_order_relaxed); }
  bool TakeUnsettled() { return unsettled_.exchange(false); }

  // Makes `lost` all the units that are lost within `range`, and `waiting` all that may hold data
  // and cannot be verified until an unreadable page comes back.
  void SetLost(Range range, std::span<const uint64_t> lost, std::span<const uint64_t> waiting = {});
  [[nodiscard]] bool IsBeyondRepair(uint64_t offset) const;
  [[nodiscard]] bool IsWaiting(uint64_t offset) const;
  [[nodiscard]] std::vector<uint64_t> Lost() const;  // and waiting; in order
  // Whether a unit is lost, waiting or deferred, so that its header alone cannot be trusted.
  [[nodiscard]] bool any_suspect() const { return any_suspect_.load(std::memory_order_relaxed); }
  [[nodiscard]] bool IsSuspect(uint64_t offset) const { return any_suspect() && IsListed(offset); }

  // An unreadable page is bad, may come back, and cannot be rebuilt. It is no fault yet, and is not
  // saved: a write during an outage would make the pool read-only.
  void NoteUnreadablePage(uint64_t stripe, uint64_t page);
  void ForgetUnreadablePage(uint64_t stripe, uint64_t page);
  [[nodiscard]] bool any_unreadable() const {
    return any_unreadable_.load(std::memory_order_relaxed);
  }
  [[nodiscard]] bool HasUnreadablePage(uint64_t stripe) const;
  [[nodiscard]] std::vector<uint64_t> UnreadablePages(
      std::optional<uint64_t> stripe = std::nullopt) const;
  // Rises whenever anything is found unreadable.
  [[nodiscard]] uint64_t unreadable_meetings() const { return unreadable_meetings_; }

  // A deferred free is logged, and the ledger is saved before the log ends. A transaction reserves
  // its place in the list first; false if there is none.
  [[nodiscard]] bool ReserveDeferral();
  void ReleaseDeferrals(size_t count);
  void SetDeferred(uint64_t slot, bool deferred);
  [[nodiscard]] bool IsDeferred(uint64_t slot) const {
    return any_suspect() && !DeferredIn({slot, 1}).empty();
  }
  [[nodiscard]] std::vector<uint64_t> DeferredIn(Range range) const;
  [[nodiscard]] bool TakeDeferralsChanged() { return deferrals_changed_.exchange(false); }

  // Whether there is anything to try again; and the chunks to inspect for it, by offset.
  [[nodiscard]] bool any_waiting() const;
  std::set<uint64_t> TakeWaitingChunks();

  // A stuck page is bad and cannot be cleared. Returns whether that is news.
  bool NoteStuck(uint64_t page, const absl::Status& why);
  void ForgetStuck(uint64_t page);
  [[nodiscard]] bool IsStuck(uint64_t page) const;
  [[nodiscard]] bool ever_stuck() const { return ever_stuck_.load(std::memory_order_relaxed); }
  [[nodiscard]] std::map<uint64_t, absl::Status> Stuck() const;
  void NoteUnknownChunks(uint64_t count);

  // Returns the error that all writes get from now on.
  absl::Status StopWrites(const absl::Status& why);
  [[nodiscard]] absl::Status Writable() const {
    return read_only_.load(std::memory_order_acquire) ? write_error_ : absl::OkStatus();
  }

  void WantScrub();
  [[nodiscard]] bool scrub_wanted() const;
  // A whole pass has run since the pool was opened, so all that is lost has been found again.
  void NoteFullScrub();
  [[nodiscard]] uint64_t scrub_cursor() const;
  void SetScrubCursor(uint64_t cursor);
  // Asks for a scrub if the device's count has changed.
  void NoteUnsafeShutdownCount(uint64_t count);

  // Sets health, health_detail, faults, lost_objects and unreadable_pages.
  void Report(PoolStatus& status) const;

 private:
  void Changed();
  void ListsChanged();
  [[nodiscard]] bool IsListed(uint64_t offset) const;
  [[nodiscard]] FaultCounts Totals() const;

  const std::function<void(const FaultEvent&)> on_fault_;
  std::atomic<bool> unsettled_{false};
  std::atomic<bool> any_suspect_{false};
  std::atomic<bool> any_unreadable_{false};
  std::atomic<bool> deferrals_changed_{false};
  std::atomic<uint64_t> unreadable_meetings_{0};
  std::atomic<bool> ever_stuck_{false};
  std::atomic<bool> read_only_{false};
  absl::Status write_error_;  // set once, before read_only_

  mutable std::mutex mutex_;
  bool changed_ = false;
  FaultCounts earlier_;
  FaultCounts recent_;
  std::deque<FaultEvent> events_;
  std::map<uint64_t, uint64_t> mending_;
  uint64_t last_ticket_ = 0;
  std::set<uint64_t> spoiled_;
  std::set<uint64_t> postponed_;
  std::set<uint64_t> lost_;
  bool more_lost_ = false;
  std::set<uint64_t> waiting_;
  std::set<std::pair<uint64_t, uint64_t>> unreadable_;  // stripe and page
  std::set<uint64_t> deferred_;
  size_t reserved_deferrals_ = 0;
  std::map<uint64_t, absl::Status> stuck_;
  uint64_t unknown_chunks_ = 0;
  bool scrub_wanted_ = false;
  uint64_t scrub_cursor_ = 0;
  std::optional<uint64_t> unsafe_shutdown_count_;
};

}  // namespace pangolin
