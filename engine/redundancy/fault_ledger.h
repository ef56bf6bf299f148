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

  // Chunks, by offset, that hold free slots beyond repair.
  void NoteSpoiled(uint64_t chunk_offset);
  std::set<uint64_t> TakeSpoiled();

  // Whether there is something to save, or to finish once column locks have been dropped.
  [[nodiscard]] bool unsettled() const { return unsettled_.load(std::memory_order_relaxed); }
  bool TakeUnsettled() { return unsettled_.exchange(false); }

  // Makes `lost` all that is lost within `range`.
  void SetLost(Range range, std::span<const uint64_t> lost);
  [[nodiscard]] bool any_lost() const { return any_lost_.load(std::memory_order_relaxed); }
  [[nodiscard]] bool IsLost(uint64_t offset) const { return any_lost() && IsListedLost(offset); }
  [[nodiscard]] std::vector<uint64_t> Lost() const;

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

  // Sets health, health_detail, faults and lost_objects.
  void Report(PoolStatus& status) const;

 private:
  void Changed();
  [[nodiscard]] bool IsListedLost(uint64_t offset) const;
  [[nodiscard]] FaultCounts Totals() const;

  const std::function<void(const FaultEvent&)> on_fault_;
  std::atomic<bool> unsettled_{false};
  std::atomic<bool> any_lost_{false};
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
  std::set<uint64_t> lost_;
  bool more_lost_ = false;
  std::map<uint64_t, absl::Status> stuck_;
  uint64_t unknown_chunks_ = 0;
  bool scrub_wanted_ = false;
  uint64_t scrub_cursor_ = 0;
  std::optional<uint64_t> unsafe_shutdown_count_;
};

}  // namespace pangolin
