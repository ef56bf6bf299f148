#include <string>

#include "grpc/health/v1/health.pb.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/admin/sync_service.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/cluster.h"

namespace pangolin::server {
namespace {

using grpc::health::v1::HealthCheckRequest;
using grpc::health::v1::HealthCheckResponse;

constexpr int kMaxHealthWatches = 256;
constexpr absl::Duration kWatchInterval = absl::Milliseconds(100);

HealthCheckResponse HealthOf(const ServerState& state, const std::string& service) {
  HealthCheckResponse response;
  bool serving = true;
  if (service.empty() || service == "pangolin.v1.Kv" || service == "primary") {
    serving = state.store.pool().GetStatus().health != Health::kReadOnly;
    if (state.cluster != nullptr) {
      const v1::ClusterStatus cluster = state.cluster->GetStatus();
      const bool follows = !cluster.primary().empty() && cluster.primary() != cluster.answered_by();
      serving &= cluster.takes_writes() || (follows && service != "primary");
    }
  } else if (service == "pool") {
    serving = state.store.pool().GetStatus().health == Health::kOk;
  } else if (service != "pangolin.v1.Admin") {
    response.set_status(HealthCheckResponse::SERVICE_UNKNOWN);
    return response;
  }
  response.set_status(serving && !state.gate.closed() ? HealthCheckResponse::SERVING
                                                      : HealthCheckResponse::NOT_SERVING);
  return response;
}

absl::Status CheckHealth(ServerState& state, const HealthCheckRequest& request, SyncCall& call) {
  const HealthCheckResponse response = HealthOf(state, request.service());
  if (response.status() == HealthCheckResponse::SERVICE_UNKNOWN) {
    return absl::NotFoundError("no such service");
  }
  return call.Send(response);
}

absl::Status WatchHealth(ServerState& state, const HealthCheckRequest& request, SyncCall& call) {
  const CallGate::Pass pass = state.gate.Enter();
  auto last = HealthCheckResponse::UNKNOWN;
  while (true) {
    const bool stopping = state.gate.closed();
    const HealthCheckResponse response = HealthOf(state, request.service());
    const bool changed = std::exchange(last, response.status()) != response.status();
    PGL_RETURN_IF_ERROR(changed ? call.Send(response) : call.CheckClient());
    if (stopping) return StoppingError();
    state.gate.SleepUnlessClosed(kWatchInterval);
  }
}

}  // namespace

void AddHealthCalls(SyncService& service) {
  service.Add(Rpc::kCheck, SyncService::kBrief, CheckHealth);
  service.Add(Rpc::kWatchHealth, kMaxHealthWatches, WatchHealth);
}

}  // namespace pangolin::server
