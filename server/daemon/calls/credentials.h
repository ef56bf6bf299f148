// TLS for a connection, and the check of the token that every call passes first.
#pragma once

#include <memory>

#include <absl/strings/string_view.h>
#include <grpcpp/client_context.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_context.h>

#include "server/daemon/calls/server_state.h"

namespace pangolin::server {

// With a token file, these refuse a call by its headers alone, before gRPC reads its request or any
// service hears of it. A path that kRules lacks is refused whatever the token.
std::shared_ptr<grpc::ServerCredentials> MakeCredentials(ServerState& state, bool tls);

// For what the headers cannot settle: the writes in a batch, and a token withdrawn in mid-stream.
Caller CallerOf(const grpc::ServerContext& context, const Tokens& tokens);

// For a call to the primary on this one's behalf: its token, its sender and its deadline.
void PassHeadersOn(const grpc::ServerContext& from, grpc::ClientContext& to);

// Empty if the call has none of that name.
absl::string_view HeaderOf(const grpc::ServerContext& context, const char* name);

}  // namespace pangolin::server
