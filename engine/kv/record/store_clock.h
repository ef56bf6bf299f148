// The time by which keys expire.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <mutex>
#include <optional>
#include <utility>

namespace pangolin::kv {

// Store time starts out as Unix time in milliseconds. It never goes back, or a key that has expired
// could return, and it does not follow a step of the wall clock, or a time to live would not run
// its length. So a step leaves an offset between the two, until another takes it back. Thread-safe.
class StoreClock {
 public:
  using Source = std::function<std::chrono::nanoseconds()>;

  struct Sources {
    std::function<uint64_t()> wall_millis;
    // Without it, a step forward cannot be told from the passing of time.
    Source steady;
    std::function<void(int64_t step_millis)> on_step;
    // The same wherever `steady` counts from the same moment, or 0 if that is not known.
    uint64_t boot = 0;
  };

  // What the last write knew.
  struct Saved {
    uint64_t floor_millis = 0;
    int64_t offset_millis = 0;
    uint64_t boot = 0;
    int64_t boot_offset_millis = 0;  // store time less steady time
  };

  // Smaller steps are not noticed.
  static constexpr int64_t kLeastStepMillis = 250;

  // If `wall_millis` is empty, both clocks are the system's.
  StoreClock(Sources sources, Saved saved);

  uint64_t Now();
  // For a replica, which judges no expiry and takes its time from the primary. It may go back.
  void Set(uint64_t millis);
  // Call it when a key is taken for gone, so that a cluster can store a floor before it says so.
  void NoteExpired(uint64_t expire_millis) {
    for (uint64_t seen = expired_millis_; seen < expire_millis;) {
      expired_millis_.compare_exchange_weak(seen, expire_millis);
    }
  }
  [[nodiscard]] uint64_t expired_millis() const { return expired_millis_; }
  // Store time less wall time.
  [[nodiscard]] int64_t offset_millis() const { return offset_millis_; }
  [[nodiscard]] Saved ToSave(uint64_t now_millis) const;

 private:
  void Resume(const Saved& saved, uint64_t wall);
  [[nodiscard]] uint64_t SteadyMillis() const;
  // The store time, and the offset that the wall clock now implies.
  [[nodiscard]] std::pair<uint64_t, int64_t> Sample() const;
  [[nodiscard]] bool IsStep(int64_t offset_millis) const;
  void NoteStep();

  Sources sources_;
  std::atomic<uint64_t> start_millis_{0};
  std::chrono::nanoseconds steady_start_{};
  std::atomic<uint64_t> latest_millis_{0};
  std::atomic<int64_t> offset_millis_{0};
  std::mutex stepping_;
  alignas(64) std::atomic<uint64_t> expired_millis_{0};
};

// The time of one request or group, which most never ask for.
class LazyTime {
 public:
  explicit LazyTime(StoreClock& clock) : clock_(clock) {}

  uint64_t millis() { return millis_ ? *millis_ : Renew(); }
  uint64_t Renew() { return millis_.emplace(clock_.Now()); }
  void Forget() { millis_.reset(); }

 private:
  StoreClock& clock_;
  std::optional<uint64_t> millis_;
};

// A key's expiry as the wall clock has it. 0 stays 0, and the latest time stays the latest.
uint64_t ToUnixMillis(uint64_t expire_millis, int64_t offset_millis);

}  // namespace pangolin::kv
