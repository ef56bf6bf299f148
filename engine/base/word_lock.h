#pragma once

#include <atomic>
#include <cstdint>

namespace pangolin {

// A sleeping reader/writer lock of four bytes. A commit may hold thousands at once, which is more
// than the deadlock detectors behind std::mutex (ThreadSanitizer's) and absl::Mutex can track.
class WordLock {
 public:
  // NOLINTBEGIN(readability-identifier-naming): the standard's names for a lock.
  bool try_lock() {
    uint32_t expected = 0;
    return state_.compare_exchange_strong(expected, kExclusive, std::memory_order_acquire);
  }
  void lock() {
    if (try_lock()) return;
    SpinWhileHeld();
    while (!try_lock()) Wait(state_.load(std::memory_order_relaxed));
  }
  void unlock() {
    if ((state_.exchange(0) & kAwaited) != 0) state_.notify_all();
  }

  // Does not pass a thread that is waiting, so sharers cannot starve the others.
  void lock_shared() {
    for (uint32_t seen = 0;
         !state_.compare_exchange_weak(seen, seen + 1, std::memory_order_acquire);) {
      if (seen < kAwaited) continue;
      SpinWhileHeld();
      if (seen = state_.load(std::memory_order_relaxed); seen >= kAwaited) Wait(seen);
      seen = 0;
    }
  }
  void unlock_shared() {
    if (state_.fetch_sub(1) == kAwaited + 1) unlock();
  }
  // NOLINTEND(readability-identifier-naming)

 private:
  static constexpr uint32_t kExclusive = 1U << 31;
  static constexpr uint32_t kAwaited = 1U << 30;  // the bits below count the sharers

  // A commit holds its locks for about a microsecond, and a checkpoint for some tens. Going to
  // sleep and being woken takes longer than either.
  void SpinWhileHeld() const {
    constexpr int kMaxSpins = 2000;
    for (int spins = 0; spins < kMaxSpins && state_.load(std::memory_order_relaxed) != 0; ++spins) {
      __builtin_ia32_pause();
    }
  }

  // Returns once the state may have changed from `seen`.
  void Wait(uint32_t seen) {
    if (seen != 0 && state_.compare_exchange_strong(seen, seen | kAwaited)) {
      state_.wait(seen | kAwaited);
    }
  }

  std::atomic<uint32_t> state_{0};
};

}  // namespace pangolin
