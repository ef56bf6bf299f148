// A real pangolind, with a pool and a socket in a scratch folder.
#pragma once

#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <stdexcept>
#include <string>
#include <vector>

#include "tests/client/client_testing.h"

namespace pangolin::test {

class Daemon {
 public:
  Daemon() { Start(); }
  Daemon(const Daemon&) = delete;
  Daemon& operator=(const Daemon&) = delete;
  ~Daemon() {
    if (process_ != 0) Stop(SIGKILL);
  }

  [[nodiscard]] std::string address() const { return "unix:" + folder_.File("socket"); }

  // Returns once it answers.
  void Start() {
    // Emulated flushes, since these tests are not about the disk. setpriv ends the daemon if the
    // test crashes.
    std::vector<std::string> words = {"setpriv",
                                      "--pdeathsig",
                                      "KILL",
                                      "env",
                                      "PMEM_IS_PMEM_FORCE=1",
                                      PANGOLIND,
                                      "--pool",
                                      folder_.File("pool"),
                                      "--create",
                                      "256MiB",
                                      "--listen",
                                      address()};
    std::vector<char*> argv;
    argv.reserve(words.size() + 1);
    for (std::string& word : words) argv.push_back(word.data());
    argv.push_back(nullptr);
    if (posix_spawnp(&process_, argv[0], nullptr, nullptr, argv.data(), environ) != 0) {
      throw std::runtime_error("cannot start " PANGOLIND);
    }
    Must(client::Connect(address(), {.wait_for_server = true})->Get("ready"));
  }

  // Returns the wait status, which is 0 for a clean exit.
  int Stop(int signal) {
    kill(process_, signal);
    int status = 0;
    waitpid(std::exchange(process_, 0), &status, 0);
    return status;
  }

 private:
  ScratchFolder folder_;
  pid_t process_ = 0;
};

}  // namespace pangolin::test
