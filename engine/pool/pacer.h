// Runs a disk's checkpoints beside the commits, no faster than they call for.
#pragma once

#include <chrono>
#include <cstdint>

#include "engine/tx/engine.h"

namespace pangolin {

// It is never needed for safety: writers do what it has not. One thread calls it.
class Pacer {
 public:
  using Clock = std::chrono::steady_clock;

  explicit Pacer(Engine& engine) : engine_(engine) {}

  // Returns how long to rest before the next call.
  Clock::duration Round();

 private:
  void WatchWriters(Clock::time_point now);

  Engine& engine_;
  uint64_t logged_bytes_ = 0;
  Clock::time_point last_write_ = Clock::now();
  // Where the period began over which the writers' rate is being measured.
  Clock::time_point period_start_ = Clock::now();
  uint64_t logged_before_period_ = 0;
  double bytes_per_second_ = 0;  // follows a rise at once, and a fall over some seconds
  bool wants_loans_ = false;
};

}  // namespace pangolin
