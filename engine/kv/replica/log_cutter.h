// Takes entries off a cluster's log. If that is cut short, the store has no log at all.
#pragma once

#include <string>
#include <vector>

#include <pangolin/internal/replica.h>

#include "engine/kv/store_impl.h"

namespace pangolin::kv {

// These need the serial workspace's lock. See the methods of Replica.
absl::StatusOr<std::vector<std::string>> RewindLog(Store::Impl& store, LogPosition limit);
absl::Status RestartLog(Store::Impl& store, LogPosition head);

}  // namespace pangolin::kv
