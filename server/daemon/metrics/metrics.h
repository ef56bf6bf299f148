// Turns the daemon's counters and the pool's status into Prometheus metrics.
#pragma once

#include <memory>
#include <vector>

#include <prometheus/collectable.h>

#include "server/daemon/calls/server_state.h"
#include "server/daemon/monitor/cluster_figures.h"
#include "server/daemon/net/listener.h"

namespace pangolin::server {

// Everything is read at the scrape. prometheus-cpp's own counters are shared by all threads and its
// histograms take a lock, so requests never touch those.
std::shared_ptr<prometheus::Collectable> MakeMetrics(
    const ServerState& state, const std::vector<std::unique_ptr<Listener>>& listeners,
    ClusterFigures::Source cluster);

}  // namespace pangolin::server
