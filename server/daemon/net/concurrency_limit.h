// A bound on how many of something there are at once.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

namespace pangolin::server {

// Safe to use from any thread. Nobody ever waits for a slot.
class ConcurrencyLimit {
 public:
  struct Release {
    void operator()(ConcurrencyLimit* limit) const { --limit->taken_; }
  };
  using Slot = std::unique_ptr<ConcurrencyLimit, Release>;

  explicit ConcurrencyLimit(int64_t limit) : limit_(limit) {}

  // Null if all are taken.
  Slot TryTake() {
    int64_t taken = taken_;
    do {
      if (taken >= limit_) return nullptr;
    } while (!taken_.compare_exchange_weak(taken, taken + 1));
    return Slot(this);
  }

  [[nodiscard]] int64_t taken() const { return taken_; }
  [[nodiscard]] int64_t limit() const { return limit_; }

 private:
  const int64_t limit_;
  std::atomic<int64_t> taken_ = 0;
};

}  // namespace pangolin::server
