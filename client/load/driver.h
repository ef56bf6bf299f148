// Puts a workload on a server, from the calling thread alone.
#pragma once

#include <chrono>
#include <cstdint>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/deadline.h"
#include "client/load/histogram.h"
#include "client/load/workload.h"

namespace pangolin::load {

struct Shape {
  uint32_t streams = 0;    // 0 makes unary calls, which a mix with scans needs
  uint32_t batch = 1;      // operations a message; 1 for unary calls
  uint32_t in_flight = 1;  // messages on each stream, or unary calls
  uint64_t rate = 0;       // operations a second; 0 sends a call as soon as one is answered
  // A fill or a clean also ends when it is done.
  std::chrono::milliseconds duration = client::kLongestTimeout;
  // Scribbles on a key apart from the workload's and reads it back, this many times a second.
  uint32_t repair_rate = 0;
};

struct Tally {
  uint64_t operations = 0;
  uint64_t unsent = 0;  // operations that came due, but found no free call before the end
  uint64_t repairs = 0;
  std::chrono::duration<double> elapsed{0};
  // At a fixed rate it runs from when an operation was due, and includes the unsent.
  Histogram latency;

  [[nodiscard]] double rate() const {
    return operations == 0 ? 0 : static_cast<double>(operations) / elapsed.count();
  }
};

// Stops at the first error or wrong answer. Calls `observe` a few times a second.
absl::StatusOr<Tally> Drive(const client::Options& connection, Workload& workload, Mix mix,
                            const Shape& shape, absl::FunctionRef<void(const Tally&)> observe);

// Stores or deletes every key, as `mix` says, in large messages.
absl::StatusOr<Tally> Sweep(const client::Options& connection, Workload& workload, Mix mix,
                            absl::FunctionRef<void(const Tally&)> observe);

}  // namespace pangolin::load
