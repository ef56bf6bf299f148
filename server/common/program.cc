#include "server/common/program.h"

#include <csignal>
#include <exception>
#include <iostream>
#include <new>

#include <absl/synchronization/mutex.h>

#include "common/standard_streams.h"

namespace pangolin::server {
namespace {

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
