// Counts the open connections of one address.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <cstddef>
#include <mutex>

#include <absl/container/flat_hash_map.h>

namespace pangolin::server {

// gRPC closes a connection without telling anyone. So this remembers which socket each descriptor
// was, and looks again when the count matters. Safe to use from any thread.
class ConnectionSet {
 public:
  // False if `limit` are open already.
  bool TryAdd(int fd, size_t limit);
  size_t Count();

 private:
  void ForgetClosed();

  std::mutex mutex_;
  absl::flat_hash_map<int, ino_t> sockets_;
  std::chrono::steady_clock::time_point next_look_;
};

}  // namespace pangolin::server
