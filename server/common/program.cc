#include "server/common/program.h"

#include <fcntl.h>
#include <unistd.h>

#include <csignal>
#include <exception>
#include <iostream>
#include <new>

#include <absl/synchronization/mutex.h>

namespace pangolin::server {
namespace {

// A pool or a socket that took the number of a closed stream would get all that the program prints.
// A descriptor of a path can be neither read nor written, so the stream still fails as it did.
void ReserveStandardStreams() {
  int fd = 0;
  do {
    fd = open("/", O_PATH | O_CLOEXEC);
  } while (fd >= 0 && fd <= STDERR_FILENO);
  if (fd >= 0) close(fd);
}

// Not in main, since gRPC opens a descriptor as it is loaded.
[[gnu::used, gnu::section(".preinit_array")]] constexpr auto kBeforeLibraries =
    &ReserveStandardStreams;

}  // namespace

int RunProgram(const char* name, absl::FunctionRef<ExitStatus()> body) {
  // Debian builds Abseil with its deadlock detector on and set to abort.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // A closed pipe or a file size limit should fail one call, not end the process in mid-work.
  (void)std::signal(SIGPIPE, SIG_IGN);
  (void)std::signal(SIGXFSZ, SIG_IGN);
  try {
    return static_cast<int>(body());
  } catch (const std::bad_alloc&) {
    std::cerr << name << ": out of memory\n";
  } catch (const std::exception& error) {
    std::cerr << name << ": " << error.what() << '\n';
  }
  return static_cast<int>(ExitStatus::kFailure);
}

}  // namespace pangolin::server
