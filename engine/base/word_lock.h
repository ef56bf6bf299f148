#pragma once

#include <atomic>
#include <cstdint>

namespace pangolin {

// A sleeping lock of four bytes. A commit may hold thousands at once, which is more than the
// deadlock detectors behind std::mutex (ThreadSanitizer's) and absl::Mutex can track.
class WordLock {
 public:
  // NOLINTBEGIN(readability-identifier-naming): the standard's names for a lock.
  bool try_lock() {
    uint32_t expected = kFree;
    return state_.compare_exchange_strong(expected, kHeld, std::memory_order_acquire);
  }
  void lock() {
    if (try_lock()) return;
    while (state_.exchange(kAwaited, std::memory_order_acquire) != kFree) state_.wait(kAwaited);
  }
  void unlock() {
    if (state_.exchange(kFree) == kAwaited) state_.notify_all();
  }
  // NOLINTEND(readability-identifier-naming)

 private:
  static constexpr uint32_t kFree = 0;
  static constexpr uint32_t kHeld = 1;
  static constexpr uint32_t kAwaited = 2;

  std::atomic<uint32_t> state_{kFree};
};

}  // namespace pangolin
