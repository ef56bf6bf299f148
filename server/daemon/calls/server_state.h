// What all calls share.
#pragma once

#include <atomic>
#include <cstdint>

#include <pangolin/store.h>

#include "server/daemon/access/access.h"
#include "server/daemon/calls/call_gate.h"
#include "server/daemon/calls/senders.h"
#include "server/daemon/config/options.h"
#include "server/daemon/monitor/telemetry.h"
#include "server/daemon/net/concurrency_limit.h"

namespace pangolin::server {

class Cluster;

// Each member is safe to use from any thread.
struct ServerState {
  Store& store;
  const Options& options;
  const Access& access;
  Telemetry& telemetry;
  Cluster* const cluster = nullptr;  // null without --etcd

  // Workers write these, so they stay off the cache line of the references above.
  alignas(64) CallGate gate;
  ConcurrencyLimit streams{options.limits.max_streams};
  std::atomic<int64_t> unsent_bytes = 0;  // see ResponseBudget
  std::atomic<int> cut_off_calls = 0;     // that have been told to end, and have not yet
  std::atomic<bool> drain_expired = false;

  // What the writes hold that workers have passed on. Every request reads it.
  alignas(64) std::atomic<int64_t> waiting_write_bytes = 0;
  alignas(64) Senders senders;
};

}  // namespace pangolin::server
