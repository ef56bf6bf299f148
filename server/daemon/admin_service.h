// The Admin service and gRPC's standard health service. Each of their calls gets a thread of its
// own from gRPC, so a long one never holds up a worker.
#pragma once

#include <memory>

#include <pangolin/store.h>

#include "server/daemon/call_gate.h"
#include "server/daemon/rpc_server.h"

namespace grpc {
class Service;
}  // namespace grpc

namespace pangolin::server {

// Both are far more than any operator needs. They keep threads free for GetStatus and Check.
inline constexpr int kMaxScrubCalls = 16;
inline constexpr int kMaxHealthWatches = 256;

// Streams of either service end soon after the gate closes.
std::unique_ptr<grpc::Service> MakeAdminService(Store& store, CallGate& gate,
                                                const RpcOptions& options);

// Knows these names, none of which serves once the daemon is stopping:
//   "" and "pangolin.v1.Kv"  serve unless the pool is read-only: lost keys do not stop the rest
//   "pangolin.v1.Admin"      always serves
//   "pool"                   serves only while the pool has no known damage
//
// gRPC's built-in service is not used because it starts threads that poll the sockets, which takes
// requests away from the workers only to hand them back.
std::unique_ptr<grpc::Service> MakeHealthService(Pool& pool, CallGate& gate);

}  // namespace pangolin::server
