// Brings the messages of gRPC and protobuf into the daemon's log.
#pragma once

#include "server/daemon/monitor/telemetry.h"

namespace pangolin::server {

// Left alone they write to standard error in a format of their own, as often as a client likes.
// gRPC has threads that outlive the server, so `telemetry` must never be destroyed.
void CaptureLibraryLogs(Telemetry& telemetry);

}  // namespace pangolin::server
