// The calls over a range of keys. They block, and go on by another route when theirs fails.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include "pangolin/v1/kv.pb.h"

namespace pangolin::client {

class Router;

// Safe to call from any thread.
class RangeCalls {
 public:
  // `route_timeout` bounds the wait for a server, in a call that has no timeout of its own.
  RangeCalls(Router& router, std::chrono::milliseconds route_timeout)
      : router_(router), route_timeout_(route_timeout) {}

  // Each page must come within `timeout`.
  absl::Status Scan(v1::ScanRequest request, std::chrono::milliseconds timeout,
                    absl::FunctionRef<bool(v1::ScanResponse&)> visit);
  // The first response must come within `timeout`, and each other within `patience`. Once one has
  // come, it is for the caller to resume.
  absl::Status Watch(const v1::WatchRequest& request, std::chrono::milliseconds timeout,
                     std::chrono::milliseconds patience,
                     absl::FunctionRef<bool(v1::WatchResponse&)> visit);
  absl::StatusOr<uint64_t> Count(const v1::CountRequest& request,
                                 std::optional<std::chrono::milliseconds> timeout);
  absl::StatusOr<uint64_t> DeleteRange(const v1::DeleteRangeRequest& request,
                                       std::optional<std::chrono::milliseconds> timeout);

 private:
  Router& router_;
  const std::chrono::milliseconds route_timeout_;
};

}  // namespace pangolin::client
