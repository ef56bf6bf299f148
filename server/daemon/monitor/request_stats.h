// Counts of requests, and of how long they took.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <ctime>

#include <absl/status/status.h>

#include "server/daemon/access/rules.h"

namespace pangolin::server {

using RequestClock = std::chrono::steady_clock;

// A few milliseconds behind RequestClock::now(), and cheap enough to ask for each operation.
inline RequestClock::time_point RoughlyNow() {
  timespec now{};
  (void)clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return RequestClock::time_point(std::chrono::seconds(now.tv_sec) +
                                  std::chrono::nanoseconds(now.tv_nsec));
}

// Each worker has its own, so counting takes no lock and shares no cache line. A scrape adds them.
struct alignas(64) RequestStats {
  using Counter = std::atomic<uint64_t>;

  // Abseil's codes and gRPC's are the same numbers.
  static constexpr size_t kCodes = static_cast<size_t>(absl::StatusCode::kUnauthenticated) + 1;
  static constexpr std::array<int64_t, 19> kBucketMicros = {
      2,     5,      10,     20,     50,      100,     200,     500,       1'000,     2'000,
      5'000, 10'000, 20'000, 50'000, 100'000, 200'000, 500'000, 1'000'000, 10'000'000};
  // By Operation::Kind.
  static constexpr std::array kOperationNames = {"invalid", "put", "get", "delete", "check"};

  struct OfRpc {
    std::array<Counter, kCodes> by_code{};
    std::array<Counter, kBucketMicros.size() + 1> by_latency{};  // the last has no upper bound
    Counter nanos{};
  };

  static void Add(Counter& counter, uint64_t amount = 1) {
    counter.fetch_add(amount, std::memory_order_relaxed);
  }

  // For a request that was refused unread, whose time would only flatter the histogram.
  void Count(Rpc rpc, size_t code) { Add(rpcs.at(static_cast<size_t>(rpc)).by_code.at(code)); }

  void Count(Rpc rpc, size_t code, std::chrono::nanoseconds time) {
    Count(rpc, code);
    const int64_t micros = std::chrono::ceil<std::chrono::microseconds>(time).count();
    OfRpc& stats = rpcs.at(static_cast<size_t>(rpc));
    Add(stats.by_latency.at(std::ranges::lower_bound(kBucketMicros, micros) -
                            kBucketMicros.begin()));
    Add(stats.nanos, time.count());
  }

  std::array<OfRpc, kRules.size()> rpcs{};
  std::array<Counter, kOperationNames.size()> operations{};
  std::array<Counter, kCodes> pipeline_errors{};
  Counter watched_changes{};
};

}  // namespace pangolin::server
