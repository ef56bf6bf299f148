// The gRPC server: its settings, its services and its workers.
#pragma once

#include <memory>

#include <absl/status/statusor.h>

#include "server/daemon/net/listener.h"
#include "server/daemon/server_state.h"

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
  // Cuts off calls that have stalled. Call it a few times a second.
  virtual void Tick() = 0;
  // Reads the sockets for a while if every worker is held up in the store, and returns whether it
  // did. Otherwise a deadline would start only once they return, and a cancellation go unseen.
  virtual bool StandInForWorkers() = 0;
};

}  // namespace pangolin::server
