#include "server/daemon/cluster/dialer.h"

#include <absl/strings/str_cat.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include "engine/base/status.h"

namespace pangolin::server {
namespace {

constexpr size_t kMostChannels = 64;

grpc::ChannelArguments ArgumentsFor(Dialer::Use use) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_CHANNELZ, 0);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 300);
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 1500);  // which is the time for a connect
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 1000);
  arguments.SetMaxReceiveMessageSize(-1);
  if (use == Dialer::Use::kEtcd) return arguments;  // it hangs up on frequent pings
  // Nothing else ends a call to a node that is paused or cut off.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 1200);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, use == Dialer::Use::kData ? 5000 : 1800);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  return arguments;
}

}  // namespace

absl::StatusOr<std::shared_ptr<grpc::Channel>> Dialer::Dial(const std::string& address, Use use) {
  const std::shared_ptr<const Outgoing> outgoing = access_.outgoing();
  {
    const std::scoped_lock lock(mutex_);
    if (std::exchange(outgoing_, outgoing) != outgoing || channels_.size() > kMostChannels) {
      channels_.clear();
    }
    if (const auto known = channels_.find({address, use}); known != channels_.end()) {
      auto& [channel, good_at] = known->second;
      const auto now = std::chrono::steady_clock::now();
      const grpc_connectivity_state state = channel->GetState(false);
      if (state == GRPC_CHANNEL_READY) good_at = now;
      if (now - good_at < kLongestConnecting) return channel;
      channels_.erase(known);
    }
  }
  PGL_ASSIGN_OR_RETURN(std::shared_ptr<grpc::Channel> channel, DialAnew(address, use));
  const std::scoped_lock lock(mutex_);
  return channels_.try_emplace({address, use}, Known{std::move(channel)}).first->second.channel;
}

absl::StatusOr<std::shared_ptr<grpc::Channel>> Dialer::DialAnew(const std::string& address,
                                                                Use use) const {
  const std::shared_ptr<const Outgoing> outgoing = access_.outgoing();
  PGL_ASSIGN_OR_RETURN(const Address parsed, ParseAddress(address));
  const ClientTls& tls = use == Use::kEtcd ? outgoing->etcd : outgoing->peers;
  const bool uses_tls = !tls.authorities.empty() && parsed.unix_path.empty();
  if (!uses_tls && !options_.access.insecure && use != Use::kEtcd) {
    PGL_ASSIGN_OR_RETURN(const Address resolved, ResolveAddress(address));
    if (!resolved.is_local()) {
      return absl::FailedPreconditionError(
          absl::StrCat(address, " is beyond loopback, and this node has no TLS and no --insecure"));
    }
  }
  return grpc::CreateCustomChannel(
      parsed.unix_path.empty() ? absl::StrCat("dns:///", address) : address,
      uses_tls ? grpc::SslCredentials({tls.authorities, tls.key, tls.chain})
               : grpc::InsecureChannelCredentials(),
      ArgumentsFor(use));
}

void Dialer::Authorize(grpc::ClientContext& context) const {
  const std::shared_ptr<const Outgoing> outgoing = access_.outgoing();
  if (!outgoing->token.empty()) context.AddMetadata("authorization", "Bearer " + outgoing->token);
}

absl::Status FromGrpcStatus(const grpc::Status& status) {
  return {static_cast<absl::StatusCode>(status.error_code()), status.error_message()};
}

}  // namespace pangolin::server
