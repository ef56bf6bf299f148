// A watch that outlasts its connections.
#pragma once

#include <chrono>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>
#include <pangolin/client.h>

#include "client/range_calls.h"

namespace pangolin::client {

// See Client::Watch.
absl::Status WatchThrough(RangeCalls& calls, const WatchOptions& options,
                          std::chrono::milliseconds timeout,
                          absl::FunctionRef<bool(WatchPage)> visit);

}  // namespace pangolin::client
