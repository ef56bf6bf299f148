// What the calls with a thread of their own need in a cluster.
#pragma once

#include <chrono>

#include "server/daemon/admin/sync_service.h"
#include "server/daemon/cluster/cluster.h"

namespace pangolin::server {

inline absl::Status CheckInCluster(const ServerState& state) {
  if (state.cluster != nullptr) return absl::OkStatus();
  return absl::FailedPreconditionError(
      "this daemon is in no cluster: it was started without --etcd");
}

// Asks `holds` until it does, the time is up, or the client leaves. Returns its last answer.
inline bool WaitUntil(SyncCall& call, std::chrono::milliseconds patience,
                      absl::FunctionRef<bool()> holds) {
  const RequestClock::time_point deadline = RequestClock::now() + patience;
  while (!holds()) {
    if (RequestClock::now() > deadline || !call.CheckClient().ok()) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
  return true;
}

// The way to the primary, unless that is this node or the call has come from another.
inline std::shared_ptr<grpc::Channel> ChannelToPrimary(ServerState& state, const SyncCall& call) {
  return call.HasHeader(kDirectHeader) ? nullptr : state.cluster->tenure().route().channel;
}

}  // namespace pangolin::server
