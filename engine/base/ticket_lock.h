#pragma once

#include <atomic>
#include <cstdint>

namespace pangolin {

// A sleeping lock that serves threads in the order in which they came. So one that takes it again
// and again, for a step of a long job each time, starves nobody.
class TicketLock {
 public:
  // NOLINTBEGIN(readability-identifier-naming): the standard's names for a lock.
  void lock() {
    const uint32_t ticket = next_++;
    for (uint32_t seen = serving_; seen != ticket; seen = serving_) serving_.wait(seen);
  }
  void unlock() {
    if (++serving_ != next_) serving_.notify_all();
  }
  // NOLINTEND(readability-identifier-naming)

 private:
  std::atomic<uint32_t> next_{0};
  std::atomic<uint32_t> serving_{0};
};

}  // namespace pangolin
