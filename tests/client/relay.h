// Stands between a client and a unix socket, and can break a connection on the client's side only.
#pragma once

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <mutex>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include <absl/strings/match.h>

#include "tests/support/testing.h"

namespace pangolin::test {

class Relay {
 public:
  // Bytes from the client that hold `mark` are kept back, and their connection seems to break.
  Relay(std::string server_path, std::string mark)
      : server_path_(std::move(server_path)), mark_(std::move(mark)) {
    if (Use(bind, listener_, folder_.File("relay")) != 0 || listen(listener_, 8) != 0) {
      throw std::runtime_error("the relay cannot listen");
    }
    acceptor_ = std::thread([this] {
      for (int client = 0; (client = accept(listener_, nullptr, nullptr)) >= 0;) {
        links_.emplace_back([this, client] { Link(client); });
      }
    });
  }
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  // Its clients must have gone.
  ~Relay() {
    shutdown(listener_, SHUT_RDWR);
    acceptor_.join();
    links_.clear();
    close(listener_);
  }

  [[nodiscard]] std::string address() const { return "unix:" + folder_.File("relay"); }

  // Passes on what was kept back. Returns whether the server's answer then holds `words`.
  bool Deliver(const std::string& words) {
    const std::scoped_lock lock(mutex_);
    Send(held_server_, held_);
    std::string answer;
    for (pollfd wait{.fd = held_server_, .events = POLLIN};
         !absl::StrContains(answer, words) && poll(&wait, 1, 20'000) == 1;) {
      const std::string more = Receive(held_server_);
      if (more.empty()) break;
      answer += more;
    }
    close(held_server_);
    return absl::StrContains(answer, words);
  }

 private:
  static int Use(decltype(&connect) call, int fd, const std::string& path) {
    sockaddr_un address{.sun_family = AF_UNIX};
    path.copy(&address.sun_path[0], sizeof address.sun_path - 1);
    return call(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address);
  }

  static std::string Receive(int fd) {
    std::string bytes(size_t{64} << 10, '\0');
    const ssize_t length = read(fd, bytes.data(), bytes.size());
    bytes.resize(length > 0 ? length : 0);
    return bytes;
  }

  static void Send(int fd, const std::string& bytes) {
    (void)send(fd, bytes.data(), bytes.size(), MSG_NOSIGNAL);
  }

  void Link(int client) {
    const int server = socket(AF_UNIX, SOCK_STREAM, 0);
    std::array<pollfd, 2> ends = {
        {{.fd = client, .events = POLLIN}, {.fd = server, .events = POLLIN}}};
    for (bool open = Use(connect, server, server_path_) == 0;
         open && poll(ends.data(), ends.size(), -1) > 0;) {
      const bool from_client = ends[0].revents != 0;
      const std::string bytes = Receive(from_client ? client : server);
      open = !bytes.empty();
      if (from_client && absl::StrContains(bytes, mark_)) {
        const std::scoped_lock lock(mutex_);
        held_ = bytes;
        held_server_ = server;
        close(client);
        return;
      }
      Send(from_client ? server : client, bytes);
    }
    close(client);
    close(server);
  }

  const std::string server_path_;
  const std::string mark_;
  ScratchFolder folder_;
  const int listener_ = socket(AF_UNIX, SOCK_STREAM, 0);
  std::mutex mutex_;
  std::string held_;
  int held_server_ = -1;
  std::vector<std::jthread> links_;
  std::thread acceptor_;
};

}  // namespace pangolin::test
