#include "server/daemon/net/listener.h"

#include <fcntl.h>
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
#include <filesystem>
#include <limits>
#include <system_error>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

namespace pangolin::server {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;
// Descriptors that no connection may take, so that the pool and gRPC can always open a file.
constexpr int kDescriptorsForFiles = 16;
// And those that TCP may not take, so that an operator still gets through on a unix socket.
constexpr int kDescriptorsForUnix = 16;
// What the pool, gRPC and the metrics keep open, with some to spare.
constexpr int kStandingDescriptors = 12;
constexpr std::chrono::milliseconds kAcceptRetryDelay{10};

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

// Returns a bound socket and stores its real port in `address`, or returns minus the error number.
int BindSocket(Endpoint& address) {
  const int fd = socket(address.storage.ss_family, SOCK_STREAM | kSocketFlags, 0);
  if (fd < 0) return -errno;
  // Sockets with SO_REUSEADDR can share a port until one listens, so it would reserve nothing. It
  // is only the second try, for a port where an earlier run's connections linger.
  if (bind(fd, address.get(), address.length) != 0) {
    SetOption(fd, SOL_SOCKET, SO_REUSEADDR);
    if (bind(fd, address.get(), address.length) != 0) {
      const int error = errno;
      close(fd);
      return -error;
    }
  }
  (void)getsockname(fd, address.get(), &address.length);
  return fd;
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

std::string NameOfOtherEnd(int connection) {
  Endpoint peer{.length = sizeof(sockaddr_storage)};
  if (getpeername(connection, peer.get(), &peer.length) != 0) return "a client that has left";
  return peer.storage.ss_family == AF_UNIX ? "a unix socket" : peer.ToString();
}

}  // namespace

absl::Status Listener::MakeRoomForConnections() {
  const int limit = RaiseDescriptorLimit();
  const int first_free = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
  if (first_free >= 0) close(first_free);
  const int needed = (first_free >= 0 ? first_free : limit) + kStandingDescriptors +
                     kDescriptorsForUnix + kDescriptorsForFiles;
  if (limit >= needed) return absl::OkStatus();
  return absl::ResourceExhaustedError(
      absl::StrCat("the limit on open files is ", limit, ", and at least ", needed, " are needed"));
}

absl::StatusOr<std::unique_ptr<Listener>> Listener::Bind(const Address& address) {
  auto listener = std::make_unique<Listener>();
  listener->is_unix_ = !address.unix_path.empty();
  const absl::Status status =
      listener->is_unix_ ? listener->BindUnix(address.unix_path) : listener->BindTcp(address);
  if (!status.ok()) return CannotListen(address.text, status);
  return listener;
}

Listener::~Listener() { Stop(); }

absl::Status Listener::BindTcp(const Address& address) {
  // Clients may choose any of the endpoints that a name stands for, so all get the same port.
  uint16_t port = address.port;
  int error = 0;
  for (Endpoint endpoint : address.endpoints) {
    endpoint.set_port(port);
    const int fd = BindSocket(endpoint);
    if (fd < 0) {
      error = -fd;
      if (error == EAFNOSUPPORT || error == EADDRNOTAVAIL) continue;
      return SystemError(error);
    }
    sockets_.push_back(fd);
    port = endpoint.port();
    endpoints_.push_back(endpoint);
  }
  if (sockets_.empty()) return SystemError(error);
  address_ = absl::StrCat(address.host, ":", port);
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

absl::Status Listener::Start(size_t max_connections, Telemetry& telemetry, Handler handler) {
  for (const int fd : sockets_) {
    // Connections inherit it, which lets the next run bind while they linger.
    SetOption(fd, SOL_SOCKET, SO_REUSEADDR);
    if (listen(fd, SOMAXCONN) != 0) return CannotListen(address_, SystemError(errno));
  }
  thread_ = std::thread([=, this, &telemetry, handler = std::move(handler)] {
    AcceptUntilStopped(max_connections, telemetry, handler);
  });
  return absl::OkStatus();
}

void Listener::Stop() {
  if (!unix_path_.empty()) (void)unlink(std::exchange(unix_path_, {}).c_str());
  // This wakes the thread's poll with POLLHUP.
  for (const int fd : sockets_) (void)shutdown(fd, SHUT_RDWR);
  if (thread_.joinable()) thread_.join();
  for (const int fd : std::exchange(sockets_, {})) close(fd);
}

void Listener::AcceptUntilStopped(size_t max_connections, Telemetry& telemetry,
                                  const Handler& handler) {
  const int first_reserved =
      RaiseDescriptorLimit() - kDescriptorsForFiles - (is_unix_ ? 0 : kDescriptorsForUnix);
  std::vector<pollfd> waits;
  waits.reserve(sockets_.size());
  for (const int fd : sockets_) waits.push_back({.fd = fd, .events = POLLIN});
  const auto refuse = [&](int connection, const char* cause) {
    telemetry.Refuse(Refusal::kConnections, absl::StrCat("a connection to ", address_), cause,
                     [connection] { return NameOfOtherEnd(connection); });
    close(connection);
  };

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
        refuse(connection, "the process is at its limit of open files");
      } else if (!connections_.TryAdd(connection, max_connections)) {
        refuse(connection, "--max-connections are open");
      } else {
        SetOption(connection, IPPROTO_TCP, TCP_NODELAY);
        handler(wait.fd, connection);
      }
    }
  }
}

}  // namespace pangolin::server
