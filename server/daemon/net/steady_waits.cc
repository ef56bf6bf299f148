// Keeps gRPC's timers running when the wall clock steps back.
//
// Its threads sleep in Abseil, which asks the kernel to wake them at a time of the wall clock.
// After a step back of an hour, no deadline, keepalive or reconnection would fire for an hour.
// Abseil has no setting for that, so the daemon stands in for the C library's `syscall`, and turns
// each such wait into one on the monotonic clock.

#include <dlfcn.h>
#include <linux/futex.h>
#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdarg>
#include <cstdint>
#include <ctime>

#include <absl/time/time.h>

namespace {

absl::Duration ReadClock(clockid_t clock) {
  timespec now{};
  (void)clock_gettime(clock, &now);
  return absl::DurationFromTimespec(now);
}

timespec OnMonotonicClock(const timespec& wall_time) {
  const absl::Duration left = absl::DurationFromTimespec(wall_time) - ReadClock(CLOCK_REALTIME);
  return absl::ToTimespec(ReadClock(CLOCK_MONOTONIC) + std::max(left, absl::ZeroDuration()));
}

}  // namespace

// Like the library's own, it reads six arguments however many there are.
int64_t SteadySyscall(int64_t number, ...) __asm__("syscall");
[[gnu::no_sanitize_address]] int64_t SteadySyscall(int64_t number, ...) {
  using Syscall = int64_t (*)(int64_t, ...);
  // No guard, since waiting for one would come here.
  static constinit std::atomic<Syscall> next = nullptr;
  if (next == nullptr) next = reinterpret_cast<Syscall>(dlsym(RTLD_NEXT, "syscall"));

  std::array<int64_t, 6> words{};
  va_list list;
  va_start(list, number);
  for (int64_t& word : words) word = va_arg(list, int64_t);
  va_end(list);

  timespec until{};
  const int operation = static_cast<int>(words[1]) & ~FUTEX_PRIVATE_FLAG;
  if (number == SYS_futex && operation == (FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME) &&
      words[3] != 0) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    until = OnMonotonicClock(*reinterpret_cast<const timespec*>(words[3]));
    words[1] &= ~int64_t{FUTEX_CLOCK_REALTIME};
    words[3] = reinterpret_cast<int64_t>(&until);
  }
  return next.load()(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}
