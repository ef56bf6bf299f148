#include "server/daemon/listener.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstring>
#include <filesystem>
#include <limits>
#include <system_error>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/strip.h>

#include "engine/base/status.h"

namespace pangolin::server {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;
// Descriptors that connections may not take, so that the pool and gRPC can always open a file.
constexpr int kReservedDescriptors = 32;
constexpr std::chrono::milliseconds kAcceptRetryDelay{10};

// Either a path, or a host and a port.
struct Address {
  std::string unix_path;
  std::string host;
  uint16_t port = 0;
};

absl::StatusOr<Address> ParseAddress(absl::string_view text) {
  if (absl::ConsumePrefix(&text, "unix://") || absl::ConsumePrefix(&text, "unix:")) {
    constexpr size_t kMaxPathBytes = sizeof(sockaddr_un::sun_path) - 1;
    if (text.empty() || text.size() > kMaxPathBytes) {
      return absl::InvalidArgumentError(
          absl::StrCat("a socket's path takes 1 to ", kMaxPathBytes, " bytes"));
    }
    return Address{.unix_path = std::string(text)};
  }
  const size_t colon = text.rfind(':');
  uint32_t port = 0;
  if (colon == absl::string_view::npos || colon == 0 ||
      !absl::SimpleAtoi(text.substr(colon + 1), &port) ||
      port > std::numeric_limits<uint16_t>::max()) {
    return absl::InvalidArgumentError("give HOST:PORT, with a port up to 65535, or unix:PATH");
  }
  return Address{.host = std::string(text.substr(0, colon)), .port = static_cast<uint16_t>(port)};
}

absl::Status SystemError(int error) {
  return absl::UnavailableError(std::generic_category().message(error));
}

absl::Status CannotListen(const std::string& address, const absl::Status& cause) {
  return {cause.code(), absl::StrCat("cannot listen on ", address, ": ", cause.message())};
}

void SetOption(int fd, int level, int option) {
  const int on = 1;
  (void)setsockopt(fd, level, option, &on, sizeof on);
}

in_port_t& PortOf(sockaddr& address) {
  return address.sa_family == AF_INET6 ? reinterpret_cast<sockaddr_in6&>(address).sin6_port
                                       : reinterpret_cast<sockaddr_in&>(address).sin_port;
}

bool IsLoopback(const sockaddr& address) {
  if (address.sa_family == AF_INET6) {
    return IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6&>(address).sin6_addr);
  }
  const in_addr_t host = ntohl(reinterpret_cast<const sockaddr_in&>(address).sin_addr.s_addr);
  return host >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
}

// Returns a bound socket and stores its real port in `address`, or returns minus the error number.
int BindSocket(addrinfo& address) {
  const int fd = socket(address.ai_family, SOCK_STREAM | kSocketFlags, 0);
  if (fd < 0) return -errno;
  // Sockets with SO_REUSEADDR can share a port until one listens, so it would reserve nothing. It
  // is only the second try, for a port where an earlier run's connections linger.
  if (bind(fd, address.ai_addr, address.ai_addrlen) != 0) {
    SetOption(fd, SOL_SOCKET, SO_REUSEADDR);
    if (bind(fd, address.ai_addr, address.ai_addrlen) != 0) {
      const int error = errno;
      close(fd);
      return -error;
    }
  }
  (void)getsockname(fd, address.ai_addr, &address.ai_addrlen);
  return fd;
}

bool IsRepeated(const addrinfo* first, const addrinfo* entry) {
  for (; first != entry; first = first->ai_next) {
    if (first->ai_addrlen == entry->ai_addrlen &&
        std::memcmp(first->ai_addr, entry->ai_addr, entry->ai_addrlen) == 0) {
      return true;
    }
  }
  return false;
}

// Whether the path is a socket that no process holds. A datagram probe gets EPROTOTYPE from a held
// one even before it listens, where a stream probe could not tell the two apart.
bool IsAbandonedSocket(const std::string& path, const sockaddr_un& address) {
  std::error_code ignored;
  if (!std::filesystem::is_socket(path, ignored)) return false;
  const int probe = socket(AF_UNIX, SOCK_DGRAM | kSocketFlags, 0);
  if (probe < 0) return false;
  const absl::Cleanup close_probe = [probe] { close(probe); };
  return connect(probe, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 &&
         errno == ECONNREFUSED;
}

// Returns the limit that then holds.
int RaiseDescriptorLimit() {
  rlimit limit{};
  (void)getrlimit(RLIMIT_NOFILE, &limit);
  const rlimit raised{.rlim_cur = limit.rlim_max, .rlim_max = limit.rlim_max};
  if (setrlimit(RLIMIT_NOFILE, &raised) == 0) limit = raised;
  return static_cast<int>(std::min<rlim_t>(limit.rlim_cur, std::numeric_limits<int>::max()));
}

}  // namespace

absl::Status Listener::CheckSyntax(const std::string& address) {
  return ParseAddress(address).status();
}

absl::StatusOr<std::unique_ptr<Listener>> Listener::Bind(const std::string& address) {
  PGL_ASSIGN_OR_RETURN(const Address parsed, ParseAddress(address));
  auto listener = std::make_unique<Listener>();
  const absl::Status status = parsed.unix_path.empty() ? listener->BindTcp(parsed.host, parsed.port)
                                                       : listener->BindUnix(parsed.unix_path);
  if (!status.ok()) return CannotListen(address, status);
  return listener;
}

Listener::~Listener() { Stop(); }

absl::Status Listener::BindTcp(const std::string& host, uint16_t port) {
  const std::string name(absl::StripSuffix(absl::StripPrefix(host, "["), "]"));
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(name.c_str(), nullptr, &hints, &found); error != 0) {
    return absl::UnavailableError(gai_strerror(error));
  }
  const absl::Cleanup free_found = [found] { freeaddrinfo(found); };

  // A name such as localhost stands for several addresses, and clients may choose any of them.
  int error = 0;
  for (addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    PortOf(*entry->ai_addr) = htons(port);
    if (IsRepeated(found, entry)) continue;
    const int fd = BindSocket(*entry);
    if (fd < 0) {
      error = -fd;
      if (error == EAFNOSUPPORT || error == EADDRNOTAVAIL) continue;
      return SystemError(error);
    }
    sockets_.push_back(fd);
    port = ntohs(PortOf(*entry->ai_addr));
    is_local_ = is_local_ && IsLoopback(*entry->ai_addr);
  }
  if (sockets_.empty()) return SystemError(error);
  address_ = absl::StrCat(host, ":", port);
  return absl::OkStatus();
}

absl::Status Listener::BindUnix(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(&address.sun_path[0], path.size());
  if (IsAbandonedSocket(path, address)) (void)unlink(path.c_str());

  const int fd = socket(AF_UNIX, SOCK_STREAM | kSocketFlags, 0);
  if (fd < 0) return SystemError(errno);
  sockets_.push_back(fd);
  if (bind(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    return SystemError(errno);
  }
  unix_path_ = path;
  address_ = absl::StrCat("unix:", path);
  return absl::OkStatus();
}

absl::Status Listener::Start(Handler handler) {
  for (const int fd : sockets_) {
    // Connections inherit it, which lets the next run bind while they linger.
    SetOption(fd, SOL_SOCKET, SO_REUSEADDR);
    if (listen(fd, SOMAXCONN) != 0) return CannotListen(address_, SystemError(errno));
  }
  thread_ = std::thread([this, handler = std::move(handler)] { AcceptUntilStopped(handler); });
  return absl::OkStatus();
}

void Listener::Stop() {
  if (!unix_path_.empty()) (void)unlink(std::exchange(unix_path_, {}).c_str());
  // This wakes the thread's poll with POLLHUP.
  for (const int fd : sockets_) (void)shutdown(fd, SHUT_RDWR);
  if (thread_.joinable()) thread_.join();
  for (const int fd : std::exchange(sockets_, {})) close(fd);
}

void Listener::AcceptUntilStopped(const Handler& handler) const {
  const int first_reserved = RaiseDescriptorLimit() - kReservedDescriptors;
  std::vector<pollfd> waits;
  waits.reserve(sockets_.size());
  for (const int fd : sockets_) waits.push_back({.fd = fd, .events = POLLIN});

  while (true) {
    if (poll(waits.data(), waits.size(), -1) < 0) continue;
    for (const pollfd& wait : waits) {
      if ((wait.revents & POLLHUP) != 0) return;
      if (wait.revents == 0) continue;
      const int connection = accept4(wait.fd, nullptr, nullptr, kSocketFlags);
      if (connection < 0) {
        std::this_thread::sleep_for(kAcceptRetryDelay);
      } else if (connection >= first_reserved) {
        // The kernel hands out the lowest free number, so all those below are taken.
        close(connection);
      } else {
        SetOption(connection, IPPROTO_TCP, TCP_NODELAY);
        handler(wait.fd, connection);
      }
    }
  }
}

}  // namespace pangolin::server
