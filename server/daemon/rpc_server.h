// The gRPC server: its settings, its services and its workers.
#pragma once

#include <memory>

#include <absl/status/statusor.h>

#include "server/daemon/calls/server_state.h"
#include "server/daemon/net/listener.h"

namespace pangolin::server {

// Destroying it drains: new calls are refused, and those left at the deadline are cut off.
class RpcServer {
 public:
  static absl::StatusOr<std::unique_ptr<RpcServer>> Start(ServerState& state);

  RpcServer() = default;
  RpcServer(const RpcServer&) = delete;
  RpcServer& operator=(const RpcServer&) = delete;
  virtual ~RpcServer() = default;

  // Takes over the connections of a listener, which must stop before this is destroyed, and outlive
  // it.
  virtual absl::Status Serve(Listener& listener) = 0;
  // Sees to calls that have stalled. Call it a few times a second.
  virtual void Tick() = 0;
};

}  // namespace pangolin::server
