// Server addresses as people write them.
#pragma once

#include <string>
#include <vector>

#include <absl/status/status.h>

namespace pangolin::client {

// kInvalidArgument unless it is HOST:PORT, HOST or unix:PATH. gRPC would take port 99999 modulo
// 65536, and reach some other server.
absl::Status CheckAddress(const std::string& address);

// The same for one address, or several with commas between them.
absl::Status CheckAddresses(const std::string& list);

bool IsList(const std::string& addresses);
// Spaces around the members of a list are dropped. A lone address stays as it is.
std::vector<std::string> SplitAddresses(const std::string& list);

// Left alone, gRPC would take port 443.
std::string WithDefaultPort(const std::string& address);

// The address as gRPC wants it: a URI, in which a socket's path is escaped.
std::string GrpcTarget(const std::string& address);

// Whether it is a unix socket, "localhost" or a loopback number. No other name is looked up: it
// could mean something else by the time of the connection.
bool IsLocal(const std::string& address);

}  // namespace pangolin::client
