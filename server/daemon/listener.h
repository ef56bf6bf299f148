// The daemon's listening sockets.
//
// gRPC's own listener would not do. It binds and accepts in one step, so a port in use could only
// be found after the pool was opened. It shares a port with another daemon unless told not to,
// removes a live unix socket, and stops accepting for good after a single EMFILE.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include <absl/status/statusor.h>

namespace pangolin::server {

class Listener {
 public:
  // Gets a listening socket and a new non-blocking connection, and owns the second.
  using Handler = std::function<void(int listener_fd, int connection_fd)>;

  // An address is HOST:PORT or unix:PATH.
  static absl::Status CheckSyntax(const std::string& address);
  // Reserves the address. Connections are refused until Start.
  static absl::StatusOr<std::unique_ptr<Listener>> Bind(const std::string& address);

  Listener() = default;
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  // Accepts on a thread of its own until Stop.
  absl::Status Start(Handler handler);
  void Stop();

  // As given to Bind, but with the real port in place of 0.
  [[nodiscard]] const std::string& address() const { return address_; }
  // Whether only this machine can connect.
  [[nodiscard]] bool is_local() const { return is_local_; }

 private:
  absl::Status BindTcp(const std::string& host, uint16_t port);
  absl::Status BindUnix(const std::string& path);
  void AcceptUntilStopped(const Handler& handler) const;

  std::string address_;
  std::string unix_path_;
  bool is_local_ = true;
  std::vector<int> sockets_;
  std::thread thread_;
};

}  // namespace pangolin::server
