// The gRPC server: its settings, its services and its workers.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>

#include <absl/status/statusor.h>
#include <pangolin/store.h>

namespace pangolin::server {

struct RpcOptions {
  unsigned workers = 1;
  bool allow_fault_injection = false;
  uint32_t atomic_xor_max_bytes = 0;  // what the pool was opened with, for GetStatus
};

// How long calls in progress get to finish when the server stops.
inline constexpr std::chrono::seconds kDrainDeadline{5};

// Destroying it drains: new calls are refused, and those left at the deadline are cut off.
class RpcServer {
 public:
  static absl::StatusOr<std::unique_ptr<RpcServer>> Start(Store& store, const RpcOptions& options);

  RpcServer() = default;
  RpcServer(const RpcServer&) = delete;
  RpcServer& operator=(const RpcServer&) = delete;
  virtual ~RpcServer() = default;

  // Takes over a connection that Listener accepted.
  virtual void Adopt(int listener_fd, int connection_fd) = 0;
};

}  // namespace pangolin::server
