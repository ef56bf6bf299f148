// Logs lines that the world outside can cause, at a bounded rate.
#pragma once

#include <chrono>
#include <cstdint>
#include <mutex>
#include <vector>

#include <absl/functional/function_ref.h>

#include "server/daemon/monitor/log.h"

namespace pangolin::server {

// The engine reports a fault with locks held, and a worker refuses a call with others waiting. So
// Add only queues a line, and another thread formats it.
class LogQueue {
 public:
  // `what` is a plural, for the line that counts what was left out.
  LogQueue(const char* what, int64_t burst_lines, std::chrono::milliseconds time_per_line)
      : what_(what), burst_lines_(burst_lines), time_per_line_(time_per_line) {}

  // Safe to call from any thread. It makes the line only if that will be written.
  void Add(absl::FunctionRef<LogLine()> make_line);
  // Writes what is queued, and how many lines were left out. That count is held to the same rate,
  // except in the `last` call.
  void Flush(bool last);

 private:
  using Clock = std::chrono::steady_clock;

  const char* const what_;
  const int64_t burst_lines_;
  const std::chrono::milliseconds time_per_line_;

  std::mutex mutex_;
  std::vector<LogLine> queued_;  // at most burst_lines_
  uint64_t left_out_ = 0;
  // Each line moves this on by time_per_line_. It may run a burst ahead of the clock.
  Clock::time_point paid_until_;
  Clock::time_point next_count_;
};

}  // namespace pangolin::server
