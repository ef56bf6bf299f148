#include "server/daemon/monitor/last_words.h"

#include <cerrno>
#include <csignal>
#include <cstdint>
#include <cstdlib>
#include <exception>
#include <new>
#include <system_error>

#include "server/common/exit_status.h"
#include "server/daemon/monitor/log.h"

namespace pangolin::server {
namespace {

[[noreturn]] void Die(const char* message) {
  WriteLastWords(message);
  std::_Exit(static_cast<int>(ExitStatus::kFailure));
}

[[noreturn]] void DieOutOfMemory() { Die("out of memory"); }

[[noreturn]] void OnTerminate() {
  try {
    if (const std::exception_ptr error = std::current_exception()) std::rethrow_exception(error);
  } catch (const std::bad_alloc&) {
    DieOutOfMemory();
  } catch (const std::system_error& error) {
    const bool no_thread = error.code() == std::errc::resource_unavailable_try_again;
    Die(no_thread ? "cannot start a thread: out of threads, or out of memory" : error.what());
  } catch (const std::exception& error) {
    Die(error.what());
  }
  std::abort();
}

struct sigaction earlier_on_abort;
struct sigaction earlier_on_fault;

// When malloc fails, gRPC aborts without a word, or uses the null pointer. Both leave errno set.
extern "C" void OnDeadlySignal(int signal, siginfo_t* info, void* /*context*/) {
  constexpr uintptr_t kNearNull = 4096;
  const bool aborted = signal == SIGABRT;
  if (errno == ENOMEM && (aborted || reinterpret_cast<uintptr_t>(info->si_addr) < kNearNull)) {
    DieOutOfMemory();
  }
  (void)sigaction(signal, aborted ? &earlier_on_abort : &earlier_on_fault, nullptr);
  // A real fault comes again by itself.
  if (aborted || info->si_code <= 0) (void)std::raise(signal);
}

}  // namespace

void ExplainSuddenEnds() {
  std::set_new_handler(DieOutOfMemory);
  std::set_terminate(OnTerminate);
  struct sigaction action {};
  action.sa_sigaction = OnDeadlySignal;
  action.sa_flags = SA_SIGINFO;
  (void)sigaction(SIGABRT, &action, &earlier_on_abort);
  (void)sigaction(SIGSEGV, &action, &earlier_on_fault);
}

}  // namespace pangolin::server
