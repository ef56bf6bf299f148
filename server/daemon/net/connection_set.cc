#include "server/daemon/net/connection_set.h"

#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <utility>

namespace pangolin::server {
namespace {

// Zero for anything but a socket.
ino_t SocketBehind(int fd) {
  struct stat about {};
  return fstat(fd, &about) == 0 && S_ISSOCK(about.st_mode) ? about.st_ino : 0;
}

// Zero unless the socket can take no more.
int BytesStuckIn(int fd) {
  pollfd wait{.fd = fd, .events = POLLOUT};
  int bytes = 0;
  return poll(&wait, 1, 0) == 0 && ioctl(fd, SIOCOUTQ, &bytes) == 0 ? bytes : 0;
}

}  // namespace

bool ConnectionSet::TryAdd(int fd, size_t limit) {
  const std::scoped_lock lock(mutex_);
  sockets_.erase(fd);
  if (sockets_.size() >= limit) ForgetClosed();
  if (sockets_.size() >= limit) return false;
  sockets_[fd] = {.inode = SocketBehind(fd)};
  return true;
}

size_t ConnectionSet::Count() {
  const std::scoped_lock lock(mutex_);
  ForgetClosed();
  return sockets_.size();
}

void ConnectionSet::DropStuck(std::chrono::milliseconds patience) {
  const std::scoped_lock lock(mutex_);
  const Clock::time_point now = Clock::now();
  const bool watched = now - std::exchange(last_stuck_look_, now) < patience;
  for (auto& [fd, socket] : sockets_) {
    const int bytes = BytesStuckIn(fd);
    if (std::exchange(socket.stuck_bytes, bytes) != bytes || bytes == 0 || !watched) {
      socket.stuck_since = now;
    } else if (now - socket.stuck_since >= patience && SocketBehind(fd) == socket.inode) {
      (void)shutdown(fd, SHUT_RDWR);
    }
  }
}

void ConnectionSet::DropAll() {
  const std::scoped_lock lock(mutex_);
  for (const auto& [fd, socket] : sockets_) {
    if (SocketBehind(fd) == socket.inode) (void)shutdown(fd, SHUT_RDWR);
  }
}

void ConnectionSet::ForgetClosed() {
  // About ten times what a look costs, so that a flood of connections cannot keep a core busy.
  constexpr std::chrono::microseconds kRestPerSocket{5};
  const auto start = Clock::now();
  if (start < next_look_) return;
  absl::erase_if(sockets_,
                 [](const auto& entry) { return SocketBehind(entry.first) != entry.second.inode; });
  next_look_ = start + kRestPerSocket * sockets_.size();
}

}  // namespace pangolin::server
