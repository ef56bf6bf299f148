// Reads a scan a page at a time.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/store.h>

#include "server/daemon/kv/wire.h"

namespace pangolin::server {

// If the plan's cursor is pending, these may wait, and must not run on a worker.

// About the most that the next page will hold: 1 MiB, or a single larger value. It reads no value.
uint64_t EstimatePageBytes(Store& store, const ScanPlan& plan);

// It may be empty before the scan is done.
absl::StatusOr<std::vector<ScanEntry>> ReadPage(Store& store, ScanPlan& plan);

}  // namespace pangolin::server
