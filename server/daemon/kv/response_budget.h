// Bounds the bytes of responses that are being built or that clients have yet to take.
#pragma once

#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <utility>

namespace pangolin::server {

// One thread's view of a total that all share. It passes small changes on in bulk, so that most
// requests touch no shared memory.
class ResponseBudget {
 public:
  // The last eighth of the limit is kept for responses up to this size. So small requests are still
  // served when clients that do not read have taken all the rest.
  static constexpr int64_t kSmallResponseBytes = int64_t{16} << 10;

  ResponseBudget(std::atomic<int64_t>& total, uint64_t limit)
      : total_(total), limit_(static_cast<int64_t>(limit)) {}

  // Takes `bytes` for a response that has `so_far`, if there is room.
  bool TryTake(int64_t bytes, int64_t so_far) {
    const int64_t ceiling = so_far + bytes <= kSmallResponseBytes ? limit_ : large_limit();
    Add(bytes);
    if (seen_ + unshared_ <= ceiling) return true;
    Share();  // others may have given some back since
    if (seen_ <= ceiling) return true;
    Add(-bytes);
    return false;
  }

  // For the estimate of a response that may turn out large.
  bool TryTakeLarge(int64_t bytes) { return TryTake(bytes, kSmallResponseBytes + 1); }

  // Takes bytes that exist already, or with a negative number gives some back.
  void Add(int64_t bytes) {
    unshared_ += bytes;
    if (std::abs(unshared_) >= kMaxUnsharedBytes) Share();
  }

  void ShareAnyChange() {
    if (unshared_ != 0) Share();
  }

 private:
  static constexpr int64_t kMaxUnsharedBytes = int64_t{256} << 10;

  [[nodiscard]] int64_t large_limit() const { return limit_ - limit_ / 8; }

  void Share() {
    const int64_t change = std::exchange(unshared_, 0);
    seen_ = total_.fetch_add(change, std::memory_order_relaxed) + change;
  }

  std::atomic<int64_t>& total_;
  const int64_t limit_;
  int64_t seen_ = 0;
  int64_t unshared_ = 0;
};

}  // namespace pangolin::server
