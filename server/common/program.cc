#include "server/common/program.h"

#include <csignal>
#include <exception>
#include <iostream>

#include <absl/synchronization/mutex.h>

namespace pangolin::server {

int RunProgram(const char* name, absl::FunctionRef<ExitStatus()> body) {
  // Debian builds Abseil with its deadlock detector on and set to abort.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // A closed pipe or a file size limit should fail one call, not end the process in mid-work.
  (void)std::signal(SIGPIPE, SIG_IGN);
  (void)std::signal(SIGXFSZ, SIG_IGN);
  try {
    return static_cast<int>(body());
  } catch (const std::exception& error) {
    std::cerr << name << ": " << error.what() << '\n';
    return static_cast<int>(ExitStatus::kFailure);
  }
}

}  // namespace pangolin::server
