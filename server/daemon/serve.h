// The daemon's life: bind, open the pool, serve until a signal, drain.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include <absl/status/status.h>

#include "server/daemon/access/access.h"
#include "server/daemon/address.h"
#include "server/daemon/config/options.h"
#include "server/daemon/monitor/telemetry.h"

namespace pangolin::server {

// Resolved, and allowed by Access.
struct Addresses {
  std::vector<Address> listen;
  std::optional<Address> metrics;
};

// Call it before any thread is started.
absl::Status Serve(const Options& options, const Addresses& addresses, Access& access,
                   Telemetry& telemetry);

}  // namespace pangolin::server
