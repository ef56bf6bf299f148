// Connections to the other nodes and to etcd, and the credentials for them.
#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <utility>

#include <absl/status/statusor.h>
#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>

#include "server/daemon/access/access.h"

namespace pangolin::server {

// A call with this header is never passed on to another node.
inline constexpr const char* kDirectHeader = "pangolin-direct";
// Ends a call of which nothing unanswered has been executed. It names the primary, if one is known.
inline constexpr const char* kPrimaryTrailer = "pangolin-primary";

// Only gRPC's timers end a try to connect and begin the next. They are not trusted for longer.
inline constexpr std::chrono::seconds kLongestConnecting{10};

// Safe to use from any thread. A channel is made anew once SIGHUP has brought other certificates,
// or if it has long had no connection.
class Dialer {
 public:
  // Each has a connection of its own, so that a heartbeat never waits behind a large value.
  enum class Use : uint8_t { kEtcd, kHeartbeats, kData, kCalls };

  Dialer(const Options& options, const Access& access) : options_(options), access_(access) {}

  // It refuses an address beyond loopback to which it would talk in the clear.
  absl::StatusOr<std::shared_ptr<grpc::Channel>> Dial(const std::string& address, Use use);
  // The same, for a channel that shares its connection with no other.
  absl::StatusOr<std::shared_ptr<grpc::Channel>> DialAnew(const std::string& address,
                                                          Use use) const;
  // Adds this node's own token, if tokens are in use.
  void Authorize(grpc::ClientContext& context) const;

 private:
  struct Known {
    std::shared_ptr<grpc::Channel> channel;
    std::chrono::steady_clock::time_point good_at = std::chrono::steady_clock::now();
  };

  const Options& options_;
  const Access& access_;
  std::mutex mutex_;
  std::shared_ptr<const Outgoing> outgoing_;
  std::map<std::pair<std::string, Use>, Known> channels_;
};

absl::Status FromGrpcStatus(const grpc::Status& status);

}  // namespace pangolin::server
