// When calls are due at a fixed rate. A late call does not move those after it, so a stall shows
// in the latency of every call that it held up.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>

#include "client/deadline.h"
#include "client/load/histogram.h"

namespace pangolin::load {

class Schedule {
 public:
  Schedule(client::Deadline start, double calls_per_second)
      : start_(start), period_(1 / calls_per_second) {}

  [[nodiscard]] client::Deadline due() const { return DueAt(taken_); }
  client::Deadline Take() { return DueAt(taken_++); }

  // Gives up the calls that are due before `end`, and returns how many operations they held. To
  // leave them out of `latency` would flatter a slow server, so each counts as waiting until `now`.
  uint64_t Abandon(client::Deadline end, client::Deadline now, uint64_t operations_per_call,
                   Histogram& latency) {
    if (due() >= end) return 0;
    const auto calls = static_cast<uint64_t>(std::ceil((end - due()) / period_));
    // In slices, since there is no bound on their number.
    const uint64_t slice = calls / 10'000 + 1;
    for (uint64_t first = 0; first < calls; first += slice) {
      latency.Add(now - DueAt(taken_ + first),
                  std::min(slice, calls - first) * operations_per_call);
    }
    taken_ += calls;
    return calls * operations_per_call;
  }

 private:
  [[nodiscard]] client::Deadline DueAt(uint64_t call) const {
    return start_ + std::chrono::round<client::Clock::duration>(period_ * call);
  }

  client::Deadline start_;
  std::chrono::duration<double> period_;
  uint64_t taken_ = 0;
};

}  // namespace pangolin::load
