// What the other copies of a store allow its writers. A store on its own has no limits.
#pragma once

#include <atomic>
#include <cstdint>
#include <limits>
#include <mutex>

#include <absl/status/status.h>
#include <pangolin/internal/replica.h>

namespace pangolin::kv {

// Thread-safe.
class Leash {
 public:
  static constexpr uint64_t kNoWindow = std::numeric_limits<uint64_t>::max() >> 16;

  enum class Verdict : uint8_t { kGo, kWaitForMembers, kWaitForOthers };

  [[nodiscard]] bool is_on() const { return window_blocks_ != kNoWindow; }
  // Why the store may not write entries of its own, if so.
  [[nodiscard]] absl::Status Refusal() const {
    return refuses_.load(std::memory_order_acquire) ? SlowRefusal() : absl::OkStatus();
  }
  [[nodiscard]] uint64_t window_blocks() const { return window_blocks_; }
  [[nodiscard]] uint64_t spare_bytes() const { return spare_bytes_; }

  // OK lets it write again.
  void Refuse(const absl::Status& why);
  void Set(const Replica::Limits& limits);
  // No later commit gets numbers until every member has the log this far.
  void HoldUntil(uint64_t number);

  // Whether the ring may be written up to `end`. An error means that waiting is of no use.
  [[nodiscard]] absl::StatusOr<Verdict> Judge(uint64_t end) const;

 private:
  [[nodiscard]] absl::Status SlowRefusal() const;

  std::atomic<bool> refuses_{false};
  std::atomic<uint64_t> window_blocks_{kNoWindow};
  std::atomic<uint64_t> spare_bytes_{0};
  mutable std::mutex mutex_;
  absl::Status refusal_;
  Replica::Limits limits_;
  uint64_t held_until_ = 0;
};

}  // namespace pangolin::kv
