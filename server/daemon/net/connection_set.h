// The open connections of one address.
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

  // While a write to a full socket is under way, gRPC ends neither its calls nor its connection,
  // whatever it is told. Shutting the socket down fails the write.

  // Shuts down those that have been full, with nothing sent, each time this has been called for the
  // last `patience`.
  void DropStuck(std::chrono::milliseconds patience);
  void DropAll();

 private:
  using Clock = std::chrono::steady_clock;

  struct Socket {
    ino_t inode = 0;
    int stuck_bytes = 0;  // what it had queued at the last look, if it was full
    Clock::time_point stuck_since;
  };

  void ForgetClosed();

  std::mutex mutex_;
  absl::flat_hash_map<int, Socket> sockets_;
  Clock::time_point next_look_;
  Clock::time_point last_stuck_look_;
};

}  // namespace pangolin::server
