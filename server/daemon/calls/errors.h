// The one table from engine errors to what a client sees.
#pragma once

#include <cstdint>

#include <absl/status/status.h>
#include <grpcpp/server_context.h>
#include <grpcpp/support/status.h>

#include "server/daemon/monitor/telemetry.h"

namespace pangolin::server {

grpc::StatusCode ToGrpcCode(absl::StatusCode code);
grpc::Status ToGrpcStatus(const absl::Status& status);
// Only a watch may end with OUT_OF_RANGE.
grpc::Status ToWatchStatus(const absl::Status& status);
// For the metrics. A client that leaves hears nothing, and is no failure of the server's.
grpc::StatusCode CodeToCount(const absl::Status& status);

// For the failure of a system call: a file that the daemon may not write is no fault of the
// token's.
absl::Status AsServerFailure(const absl::Status& status);

// What a call gets once the daemon has been told to stop.
absl::Status StoppingError();
absl::Status ClientLeftError();
absl::Status MalformedError();
absl::Status StalledError();

// These also count and log the refusal.
absl::Status RefuseStream(Rpc rpc, const char* what, int64_t limit, ClientNamer client,
                          Telemetry& telemetry);
absl::Status RefuseBytes(Rpc rpc, ClientNamer client, Telemetry& telemetry);
// Ends a call whose response is stuck, with StalledError.
void CutOffStalled(grpc::ServerContext& context, Rpc rpc, Telemetry& telemetry);

}  // namespace pangolin::server
