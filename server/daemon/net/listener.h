// The daemon's listening sockets.
//
// gRPC's own listener would not do. It binds and accepts in one step, so a port in use could only
// be found after the pool was opened. It shares a port with another daemon unless told not to,
// removes a live unix socket, and stops accepting for good after a single EMFILE.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include <absl/status/statusor.h>

#include "server/daemon/config/address.h"
#include "server/daemon/monitor/telemetry.h"
#include "server/daemon/net/connection_set.h"

namespace pangolin::server {

class Listener {
 public:
  // Gets a listening socket and a new non-blocking connection, and owns the second.
  using Handler = std::function<void(int listener_fd, int connection_fd)>;

  // Reserves a resolved address. Connections are refused until Start.
  static absl::StatusOr<std::unique_ptr<Listener>> Bind(const Address& address);

  // Raises the limit on open files as far as it goes. Fails if that leaves no room for a client.
  static absl::Status MakeRoomForConnections();

  Listener() = default;
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  // Accepts on a thread of its own until Stop. A connection past the limit is closed at once.
  absl::Status Start(size_t max_connections, Telemetry& telemetry, Handler handler);
  void Stop();

  // As given to Bind, but with the real port in place of 0.
  [[nodiscard]] const std::string& address() const { return address_; }
  // Those that were bound, for TCP.
  [[nodiscard]] const std::vector<Endpoint>& endpoints() const { return endpoints_; }
  [[nodiscard]] bool is_unix() const { return is_unix_; }
  ConnectionSet& connections() { return connections_; }

 private:
  absl::Status BindTcp(const Address& address);
  absl::Status BindUnix(const std::string& path);
  void AcceptUntilStopped(size_t max_connections, Telemetry& telemetry, const Handler& handler);

  std::string address_;
  std::string unix_path_;
  bool is_unix_ = false;
  std::vector<Endpoint> endpoints_;
  std::vector<int> sockets_;
  ConnectionSet connections_;
  std::thread thread_;
};

}  // namespace pangolin::server
