#include "server/daemon/connection_set.h"

#include <sys/stat.h>

namespace pangolin::server {
namespace {

// Zero for anything but a socket.
ino_t SocketBehind(int fd) {
  struct stat about {};
  return fstat(fd, &about) == 0 && S_ISSOCK(about.st_mode) ? about.st_ino : 0;
}

}  // namespace

bool ConnectionSet::TryAdd(int fd, size_t limit) {
  const std::scoped_lock lock(mutex_);
  sockets_.erase(fd);
  if (sockets_.size() >= limit) ForgetClosed();
  if (sockets_.size() >= limit) return false;
  sockets_[fd] = SocketBehind(fd);
  return true;
}

size_t ConnectionSet::Count() {
  const std::scoped_lock lock(mutex_);
  ForgetClosed();
  return sockets_.size();
}

void ConnectionSet::ForgetClosed() {
  // About ten times what a look costs, so that a flood of connections cannot keep a core busy.
  constexpr std::chrono::microseconds kRestPerSocket{5};
  const auto start = std::chrono::steady_clock::now();
  if (start < next_look_) return;
  absl::erase_if(sockets_,
                 [](const auto& entry) { return SocketBehind(entry.first) != entry.second; });
  next_look_ = start + kRestPerSocket * sockets_.size();
}

}  // namespace pangolin::server
