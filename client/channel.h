// How the client and pangolinctl's admin calls connect and wait.
#pragma once

#include <algorithm>
#include <chrono>
#include <climits>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include <absl/status/status.h>
#include <absl/synchronization/mutex.h>
#include <grpcpp/grpcpp.h>
#include <pangolin/client.h>

#include "client/address.h"
#include "client/deadline.h"
#include "client/errors.h"
#include "client/wire.h"

namespace pangolin::client {

inline gpr_timespec ToTimespec(Deadline deadline) {
  const std::chrono::nanoseconds left = deadline - Clock::now();
  return gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                      gpr_time_from_nanos(left.count(), GPR_TIMESPAN));
}

inline absl::Status FromGrpc(const grpc::Status& status, const Options& options) {
  if (status.ok()) return absl::OkStatus();
  return RpcError(status.error_code(), status.error_message(), options);
}

// Every call needs this. gRPC's own call credentials would not do: they work only over TLS.
inline void Authorize(grpc::ClientContext& context, const Options& options) {
  if (!options.token.empty()) context.AddMetadata("authorization", "Bearer " + options.token);
}

// Debian's Abseil ships with a deadlock detector that slows every lock in gRPC, and aborts the
// process on gRPC's own lock order. Call this before anything else of gRPC's.
inline void DisableDeadlockDetector() {
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
}

enum class Keepalive : uint8_t {
  kRare,
  // Notices a paused server in under three seconds. Some thread must poll gRPC all the while, or
  // the answer to a ping lies unread.
  kBrisk,
};

inline std::shared_ptr<grpc::Channel> OpenChannel(const Options& options,
                                                  grpc::ChannelArguments arguments = {},
                                                  Keepalive keepalive = Keepalive::kRare) {
  // With room to spare, so that the server's limit, whose errors are exact, always comes first.
  arguments.SetMaxReceiveMessageSize(static_cast<int>(kMaxMessageBytes + (size_t{1} << 20)));
  // Only the dispatcher knows what is safe to send twice.
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  // A shell's http_proxy is not meant for storage traffic.
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // A new channel must not inherit the back-off of one that failed.
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  // Despite its name, this is the time that one attempt may take.
  arguments.SetInt(
      GRPC_ARG_MIN_RECONNECT_BACKOFF_MS,
      static_cast<int>(std::clamp<int64_t>(options.connect_timeout.count(), 100, INT_MAX)));
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  // Keep-alive also sets TCP_USER_TIMEOUT, which drops a host that has vanished. A gRPC server
  // hangs up on pings less than five minutes apart, but a cluster's nodes allow one a second.
  const bool brisk = keepalive == Keepalive::kBrisk;
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, brisk ? 1250 : 6 * 60 * 1000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, brisk ? 1500 : 20 * 1000);
  if (brisk) arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  std::shared_ptr<grpc::ChannelCredentials> credentials = grpc::InsecureChannelCredentials();
  if (const std::optional<TlsOptions>& tls = options.tls) {
    credentials = grpc::SslCredentials({.pem_root_certs = tls->ca_pem,
                                        .pem_private_key = tls->key_pem,
                                        .pem_cert_chain = tls->cert_pem});
    if (!tls->server_name.empty()) arguments.SetSslTargetNameOverride(tls->server_name);
  }
  return grpc::CreateCustomChannel(GrpcTarget(options.address), credentials, arguments);
}

}  // namespace pangolin::client
