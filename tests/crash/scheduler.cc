#include "tests/crash/scheduler.h"

#include <linux/futex.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cerrno>
#include <exception>
#include <random>
#include <thread>
#include <vector>

#include "engine/base/status.h"

namespace pangolin::test {
namespace {

// Only the thread whose turn it is touches this, so it needs no lock.
class Turns {
 public:
  Turns(size_t threads, uint64_t seed) : wake_(threads), random_(seed) {
    for (size_t thread = 0; thread < threads; ++thread) {
      sem_init(&wake_[thread], 0, 0);
      unfinished_.push_back(thread);
    }
  }
  Turns(const Turns&) = delete;
  Turns& operator=(const Turns&) = delete;
  ~Turns() {
    for (sem_t& wake : wake_) sem_destroy(&wake);
  }

  void Await(size_t thread) {
    while (sem_wait(&wake_[thread]) != 0) PGL_CHECK(errno == EINTR);
    running_ = thread;
  }
  void WakeAny() {
    if (!unfinished_.empty()) sem_post(&wake_[unfinished_[random_() % unfinished_.size()]]);
  }
  void Finish() {
    std::erase(unfinished_, running_);
    WakeAny();
  }

  void Offer(uint64_t odds) {
    if (random_() % odds == 0) Pass();
  }
  void Pass() {
    constexpr uint64_t kPassesInADeadlock = 1'000'000;
    PGL_CHECK(++passes_ < kPassesInADeadlock);
    const size_t thread = running_;
    WakeAny();
    Await(thread);
  }

 private:
  std::vector<sem_t> wake_;
  std::vector<size_t> unfinished_;
  std::mt19937_64 random_;
  size_t running_ = 0;
  uint64_t passes_ = 0;
};

constinit thread_local Turns* turns = nullptr;

}  // namespace

void RunInterleaved(size_t threads, uint64_t seed, absl::FunctionRef<void(size_t)> work) {
  Turns shared(threads, seed);
  std::exception_ptr failure;
  std::vector<std::thread> running;
  running.reserve(threads);
  for (size_t thread = 0; thread < threads; ++thread) {
    running.emplace_back([&, thread] {
      shared.Await(thread);
      turns = &shared;
      try {
        work(thread);
      } catch (...) {
        if (!failure) failure = std::current_exception();
      }
      turns = nullptr;
      shared.Finish();
    });
  }
  shared.WakeAny();
  for (std::thread& thread : running) thread.join();
  if (failure) std::rethrow_exception(failure);
}

void OfferTurn() {
  if (turns != nullptr) turns->Pass();
}

// NOLINTBEGIN(readability-identifier-naming): the linker's names for a wrapped function.
extern "C" {

int __real_pthread_mutex_lock(pthread_mutex_t* mutex);
int __real_sched_yield();
long __real_syscall(long number, ...);

int __wrap_pthread_mutex_lock(pthread_mutex_t* mutex) {
  if (turns == nullptr) return __real_pthread_mutex_lock(mutex);
  turns->Offer(12);
  while (pthread_mutex_trylock(mutex) != 0) turns->Pass();
  return 0;
}

int __wrap_sched_yield() {
  if (turns == nullptr) return __real_sched_yield();
  turns->Pass();
  return 0;
}

// A futex may wake for no reason, so its caller looks again.
long __wrap_syscall(long number, long a, long b, long c, long d, long e, long f) {
  if (turns == nullptr || number != SYS_futex || (b & FUTEX_CMD_MASK) != FUTEX_WAIT) {
    return __real_syscall(number, a, b, c, d, e, f);
  }
  turns->Pass();
  return 0;
}

}  // extern "C"
// NOLINTEND(readability-identifier-naming)

}  // namespace pangolin::test
