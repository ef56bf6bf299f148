// What all calls share.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <vector>

#include <pangolin/store.h>

#include "server/daemon/access/access.h"
#include "server/daemon/call_gate.h"
#include "server/daemon/config/options.h"
#include "server/daemon/kv/senders.h"
#include "server/daemon/monitor/telemetry.h"
#include "server/daemon/slots.h"

namespace pangolin::server {

// Each member is safe to use from any thread.
struct ServerState {
  // Deals `large_turns` out to the side threads.
  std::mutex& NextLargeTurn() { return large_turns[large_turns_dealt++ % large_turns.size()]; }

  Store& store;
  const Options& options;
  const Access& access;
  Telemetry& telemetry;

  // Workers write these, so they stay off the cache line of the references above.
  alignas(64) CallGate gate;
  Slots streams{options.limits.max_streams};
  std::atomic<int64_t> unsent_bytes = 0;  // see ResponseBudget
  std::atomic<int> cut_off_calls = 0;     // that have been told to end, and have not yet
  std::atomic<bool> drain_expired = false;

  alignas(64) Senders senders;
  // A side thread holds one while it works, so that few large messages are being copied at once.
  std::vector<std::mutex> large_turns{std::min(options.limits.max_large_requests, options.workers)};
  std::atomic<size_t> large_turns_dealt = 0;
};

}  // namespace pangolin::server
