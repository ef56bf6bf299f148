#include "server/daemon/config/address.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <netinet/in.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <filesystem>
#include <limits>
#include <system_error>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/strip.h>

#include "engine/base/status.h"

namespace pangolin::server {
namespace {

// The port is in the same place in both families.
static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));

bool IsLoopback(const Endpoint& endpoint) {
  if (endpoint.storage.ss_family == AF_INET6) {
    return IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6&>(endpoint.storage).sin6_addr);
  }
  const auto& address = reinterpret_cast<const sockaddr_in&>(endpoint.storage);
  return ntohl(address.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
}

// It does unless the system is set up otherwise.
bool Ipv6WildcardTakesIpv4() {
  const int probe = socket(AF_INET6, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (probe < 0) return false;
  int only_ipv6 = 1;
  socklen_t length = sizeof only_ipv6;
  (void)getsockopt(probe, IPPROTO_IPV6, IPV6_V6ONLY, &only_ipv6, &length);
  close(probe);
  return only_ipv6 == 0;
}

// Whether a socket bound to `wide` leaves no room for one bound to `other`.
bool Covers(const Endpoint& wide, const Endpoint& other) {
  if (wide.port() == 0 || wide.port() != other.port()) return false;
  const std::string text = wide.ToString();
  const bool same_family = wide.storage.ss_family == other.storage.ss_family;
  if (text.starts_with("[::]:")) return same_family || Ipv6WildcardTakesIpv4();
  return text.starts_with("0.0.0.0:") ? same_family : text == other.ToString();
}

std::filesystem::path PlainPath(const std::string& path) {
  std::error_code error;
  const auto whole = std::filesystem::absolute(path, error);
  const auto plain = std::filesystem::weakly_canonical(whole, error);
  return error ? whole : plain;
}

bool Covers(const Address& wide, const Address& other) {
  if (!wide.unix_path.empty()) {
    return !other.unix_path.empty() && PlainPath(wide.unix_path) == PlainPath(other.unix_path);
  }
  return std::ranges::any_of(wide.endpoints, [&](const Endpoint& mine) {
    return std::ranges::any_of(other.endpoints,
                               [&](const Endpoint& theirs) { return Covers(mine, theirs); });
  });
}

absl::Status NeverBindable(const Address& address, const std::string& cause) {
  return absl::InvalidArgumentError(absl::StrCat("cannot listen on ", address.text, ": ", cause));
}

absl::Status CheckSocketPath(const Address& address, std::vector<std::string>& warnings) {
  std::error_code ignored;
  const auto found = std::filesystem::symlink_status(address.unix_path, ignored);
  if (std::filesystem::exists(found) && !std::filesystem::is_socket(address.unix_path, ignored)) {
    return NeverBindable(address, "something other than a socket is there");
  }
  const std::string folder = std::filesystem::absolute(address.unix_path, ignored).parent_path();
  if (eaccess((folder + "/.").c_str(), W_OK | X_OK) == 0) return absl::OkStatus();
  const int error = errno;
  if (error == ENOENT && folder.starts_with("/run/")) {
    warnings.push_back(folder + " does not exist, so the service must make it as it starts");
    return absl::OkStatus();
  }
  return NeverBindable(address, folder + ": " + std::generic_category().message(error));
}

// Returns the error number. The real port is tried only where it may need a privilege, and then in
// a way that keeps nobody else from it.
int TryToBind(Endpoint endpoint) {
  if (endpoint.port() >= IPPORT_RESERVED) endpoint.set_port(0);
  const int probe = socket(endpoint.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (probe < 0) return errno;
  const int on = 1;
  (void)setsockopt(probe, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  const int error = bind(probe, endpoint.get(), endpoint.length) == 0 ? 0 : errno;
  close(probe);
  return error == EADDRINUSE ? 0 : error;
}

}  // namespace

uint16_t Endpoint::port() const {
  return ntohs(reinterpret_cast<const sockaddr_in&>(storage).sin_port);
}

void Endpoint::set_port(uint16_t port) {
  reinterpret_cast<sockaddr_in&>(storage).sin_port = htons(port);
}

std::string Endpoint::ToString() const {
  std::array<char, NI_MAXHOST> host{};
  (void)getnameinfo(reinterpret_cast<const sockaddr*>(&storage), length, host.data(), host.size(),
                    nullptr, 0, NI_NUMERICHOST);
  return storage.ss_family == AF_INET6 ? absl::StrCat("[", host.data(), "]:", port())
                                       : absl::StrCat(host.data(), ":", port());
}

bool Address::is_local() const {
  return !unix_path.empty() || (!endpoints.empty() && std::ranges::all_of(endpoints, IsLoopback));
}

absl::StatusOr<Address> ParseAddress(const std::string& text) {
  absl::string_view rest = text;
  if (absl::ConsumePrefix(&rest, "unix://") || absl::ConsumePrefix(&rest, "unix:")) {
    constexpr size_t kMaxPathBytes = sizeof(sockaddr_un::sun_path) - 1;
    if (rest.empty() || rest.size() > kMaxPathBytes) {
      return absl::InvalidArgumentError(
          absl::StrCat("a socket's path takes 1 to ", kMaxPathBytes, " bytes"));
    }
    return Address{.text = text, .unix_path = std::string(rest)};
  }
  // The resolver would only say that it does not know the name.
  if (text.find_first_of(",/") != std::string::npos) {
    return absl::InvalidArgumentError(
        "give one HOST:PORT or unix:PATH, which is neither a URL nor a list");
  }
  const size_t colon = rest.rfind(':');
  uint32_t port = 0;
  if (colon == absl::string_view::npos || colon == 0 ||
      !absl::SimpleAtoi(rest.substr(colon + 1), &port) ||
      port > std::numeric_limits<uint16_t>::max()) {
    return absl::InvalidArgumentError("give HOST:PORT, with a port up to 65535, or unix:PATH");
  }
  return Address{.text = text, .host = text.substr(0, colon), .port = static_cast<uint16_t>(port)};
}

absl::StatusOr<Address> ResolveAddress(const std::string& text) {
  PGL_ASSIGN_OR_RETURN(Address address, ParseAddress(text));
  if (!address.unix_path.empty()) return address;

  const std::string name(absl::StripSuffix(absl::StripPrefix(address.host, "["), "]"));
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(name.c_str(), nullptr, &hints, &found); error != 0) {
    return absl::UnavailableError(
        absl::StrCat("cannot listen on ", text, ": ", gai_strerror(error)));
  }
  const absl::Cleanup free_found = [found] { freeaddrinfo(found); };
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    Endpoint endpoint{.length = entry->ai_addrlen};
    std::memcpy(&endpoint.storage, entry->ai_addr, entry->ai_addrlen);
    endpoint.set_port(address.port);
    if (std::ranges::count(address.endpoints, endpoint.ToString(), &Endpoint::ToString) == 0) {
      address.endpoints.push_back(endpoint);
    }
  }
  return address;
}

absl::Status CheckNoOverlap(const std::vector<Address>& addresses) {
  for (const Address& wide : addresses) {
    for (const Address& other : addresses) {
      if (&wide == &other || !Covers(wide, other)) continue;
      return absl::InvalidArgumentError(absl::StrCat("cannot listen on both ", wide.text, " and ",
                                                     other.text, ": the first covers the second"));
    }
  }
  return absl::OkStatus();
}

absl::Status KeepOnlyIpv4(Address& address) {
  std::erase_if(address.endpoints,
                [](const Endpoint& endpoint) { return endpoint.storage.ss_family != AF_INET; });
  if (!address.endpoints.empty()) return absl::OkStatus();
  return NeverBindable(address, "metrics are served over IPv4 only, as at 127.0.0.1:7380");
}

// As a start does, it passes over those endpoints of a name that the host lacks.
absl::Status CheckBindable(const Address& address, std::vector<std::string>& warnings) {
  if (!address.unix_path.empty()) return CheckSocketPath(address, warnings);
  bool any = false;
  for (const Endpoint& endpoint : address.endpoints) {
    const int error = TryToBind(endpoint);
    any |= error == 0;
    if (error != 0 && error != EAFNOSUPPORT && error != EADDRNOTAVAIL) {
      return NeverBindable(address, std::generic_category().message(error));
    }
  }
  return any ? absl::OkStatus() : NeverBindable(address, "this host has no such address");
}

}  // namespace pangolin::server
