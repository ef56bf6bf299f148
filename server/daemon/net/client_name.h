// Names the client of a call, for the log.
#pragma once

#include <string>

#include <grpcpp/server_context.h>

namespace pangolin::server {

// HOST:PORT, or words that say that it came through a unix socket.
std::string NameOfClient(const grpc::ServerContext& context);

// The same, from the handle that gRPC passes to a check of a call's headers.
std::string NameOfUncheckedClient(void* handle);

}  // namespace pangolin::server
