// Where one call goes.
#pragma once

#include <cstdint>
#include <memory>
#include <utility>

#include <grpcpp/grpcpp.h>
#include <pangolin/client.h>

#include "client/channel.h"
#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::client {

// Asks a node that is not the primary to refuse the call instead of passing it on.
inline constexpr const char* kDirectHeader = "pangolin-direct";
// Promises that nothing unanswered of the call has run or ever will. It names the primary, or is
// empty.
inline constexpr const char* kPrimaryTrailer = "pangolin-primary";

// A connection to one server.
struct Link {
  Link(Options given, Keepalive keepalive)
      : options(std::move(given)), channel(OpenChannel(options, {}, keepalive)), stub(channel) {}

  const Options options;  // with that server's address alone
  const std::shared_ptr<grpc::Channel> channel;
  v1::Kv::Stub stub;
};

struct Route {
  // Enough for a SteppedCall, which adds the token by itself.
  void Direct(grpc::ClientContext& context) const {
    if (direct) context.AddMetadata(kDirectHeader, "1");
  }
  void Prepare(grpc::ClientContext& context) const {
    Direct(context);
    Authorize(context, link->options);
  }

  std::shared_ptr<Link> link;
  bool direct = false;
  uint64_t generation = 0;  // rises whenever calls go elsewhere
};

}  // namespace pangolin::client
