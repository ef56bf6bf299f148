// The daemon's life: bind, open the pool, serve until a signal, drain.
#pragma once

#include <csignal>
#include <optional>
#include <string>
#include <vector>

#include <absl/status/status.h>

#include "server/daemon/access/access.h"
#include "server/daemon/config/address.h"
#include "server/daemon/config/options.h"
#include "server/daemon/monitor/telemetry.h"

namespace pangolin::server {

// Resolved, and allowed by Access.
struct Addresses {
  std::vector<Address> listen;
  std::optional<Address> metrics;
};

// Blocks those that Serve waits for. Threads inherit the mask, so call it before any is started.
sigset_t BlockSignals();

// An exception ends the process where it is thrown, since a server that is half built cannot be
// taken down.
absl::Status Serve(const sigset_t& signals, const Options& options, const Addresses& addresses,
                   Access& access, Telemetry& telemetry) noexcept;

}  // namespace pangolin::server
