// The settings of a node of a cluster, and what they must agree on.
#pragma once

#include <absl/status/status.h>
#include <CLI/CLI.hpp>

#include "server/daemon/config/options.h"

namespace pangolin::server {

void DefineCluster(CLI::App& app, Options& options);
absl::Status CheckCluster(const Options& options);

}  // namespace pangolin::server
