// Logs a line for each fault, at a bounded rate.
#pragma once

#include <chrono>
#include <cstdint>
#include <mutex>
#include <vector>

#include <pangolin/health.h>

namespace pangolin::server {

// The engine reports a fault with locks held, where a blocked log would stall requests. So Record
// only queues it, and another thread does the writing.
class FaultLog {
 public:
  static constexpr int64_t kBurstLines = 200;
  static constexpr std::chrono::milliseconds kTimePerLine{100};

  FaultLog() = default;
  FaultLog(const FaultLog&) = delete;
  FaultLog& operator=(const FaultLog&) = delete;
  ~FaultLog() { Flush(); }

  // Safe to call from any thread.
  void Record(const FaultEvent& event);
  // Writes what is queued, and how many faults were left out.
  void Flush();

 private:
  using Clock = std::chrono::steady_clock;

  std::mutex mutex_;
  std::vector<FaultEvent> queued_;  // at most kBurstLines
  uint64_t left_out_ = 0;
  uint64_t left_out_beyond_repair_ = 0;
  // Each line moves this on by kTimePerLine. It may run a burst ahead of the clock.
  Clock::time_point paid_until_;
};

}  // namespace pangolin::server
