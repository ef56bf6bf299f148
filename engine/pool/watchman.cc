#include "engine/pool/watchman.h"

#include <unistd.h>

#include <condition_variable>
#include <csignal>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

namespace pangolin {

struct Watchman::Shift {
  void Run(Duration rest, const Round& round) {
    std::unique_lock lock(mutex);
    while (!wake.wait_for(lock, rest, [this] { return over; })) {
      lock.unlock();
      rest = round();
      lock.lock();
    }
  }

  std::mutex mutex;
  std::condition_variable wake;
  bool over = false;
  std::thread thread;
};

Watchman::Watchman() : process_(getpid()), shift_(std::make_unique<Shift>()) {}

absl::StatusOr<std::unique_ptr<Watchman>> Watchman::Start(Duration first_rest, Round round) {
  // The thread must not take a signal that the program blocks later in order to wait for it. It
  // inherits this mask, which leaves out the signals of faults.
  sigset_t blocked;
  sigset_t before;
  sigfillset(&blocked);
  for (const int fault : {SIGBUS, SIGSEGV, SIGFPE, SIGILL}) sigdelset(&blocked, fault);
  pthread_sigmask(SIG_BLOCK, &blocked, &before);
  const absl::Cleanup unblock = [&before] { pthread_sigmask(SIG_SETMASK, &before, nullptr); };

  auto watchman = std::make_unique<Watchman>();
  try {
    watchman->shift_->thread =
        std::thread(&Shift::Run, watchman->shift_.get(), first_rest, std::move(round));
  } catch (const std::system_error& error) {
    return absl::ResourceExhaustedError(
        absl::StrCat("cannot start a thread to watch the pool (see ulimit -u): ", error.what()));
  }
  return watchman;
}

Watchman::~Watchman() {
  if (getpid() != process_) {
    // Even destroying the condition variable would wait for the thread that is not here.
    [[maybe_unused]] const Shift* abandoned = shift_.release();
    return;
  }
  {
    const std::scoped_lock lock(shift_->mutex);
    shift_->over = true;
  }
  shift_->wake.notify_all();
  if (shift_->thread.joinable()) shift_->thread.join();
}

}  // namespace pangolin
