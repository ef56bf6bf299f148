// An address to listen on: HOST:PORT or unix:PATH.
#pragma once

#include <sys/socket.h>

#include <cstdint>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

namespace pangolin::server {

struct Endpoint {
  sockaddr_storage storage{};
  socklen_t length = 0;

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  [[nodiscard]] uint16_t port() const;
  void set_port(uint16_t port);
  // Numeric, with an IPv6 host in brackets.
  [[nodiscard]] std::string ToString() const;
};

// Either a path, or a host and a port.
struct Address {
  std::string text;
  std::string unix_path;
  std::string host;
  uint16_t port = 0;
  // Set by ResolveAddress. A name such as localhost stands for several.
  std::vector<Endpoint> endpoints;

  // Whether only this machine can connect.
  [[nodiscard]] bool is_local() const;
};

// Checks only the syntax.
absl::StatusOr<Address> ParseAddress(const std::string& text);
// Also looks the host up. That is done once, so that what is checked is what is bound.
absl::StatusOr<Address> ResolveAddress(const std::string& text);
// Refuses resolved addresses that could not all be bound at once. It binds none.
absl::Status CheckNoOverlap(const std::vector<Address>& addresses);
// For the metrics, whose HTTP library has no IPv6. Refuses a resolved address that has nothing
// else.
absl::Status KeepOnlyIpv4(Address& address);
// Refuses a resolved address that this process could not bind even if no other held it.
absl::Status CheckBindable(const Address& address, std::vector<std::string>& warnings);

}  // namespace pangolin::server
