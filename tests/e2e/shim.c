// Preloaded into a daemon: steps its wall clock, counts, holds up and fails its syncs and limits
// its threads, as the numbers in a shared file say. See shim.py.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

enum { kClockShiftSeconds, kHoldSyncs, kSyncsHeld, kMaxThreads, kSyncs, kFailSyncs, kKnobs };
enum { kSecond = 1000000000, kSlice = kSecond / 10 };
static volatile int64_t* knob;
static int (*real_clock_gettime)(clockid_t, struct timespec*);

__attribute__((constructor)) static void MapKnobs(void) {
  const int fd = open(getenv("SHIM_KNOBS"), O_RDWR);
  real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
  knob = mmap(0, kKnobs * sizeof *knob, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  close(fd);
}

int clock_gettime(clockid_t id, struct timespec* now) {
  if (!knob) return (int)syscall(SYS_clock_gettime, id, now);
  const int result = real_clock_gettime(id, now);
  if (id == CLOCK_REALTIME || id == CLOCK_REALTIME_COARSE) now->tv_sec += knob[kClockShiftSeconds];
  return result;
}

int gettimeofday(struct timeval* restrict now, void* restrict zone) {
  struct timespec exact;
  clock_gettime(CLOCK_REALTIME, &exact);
  *now = (struct timeval){exact.tv_sec, exact.tv_nsec / 1000};
  return 0;
}

static int64_t Nanos(const struct timespec* time) {
  return (time->tv_sec < INT64_MAX / kSecond ? time->tv_sec : INT64_MAX / kSecond - 1) * kSecond +
         time->tv_nsec;
}

// Abseil, and so gRPC, waits until a time of the wall clock, which the kernel would judge by the
// true one. Waiting in slices lets a step shorten or lengthen the wait, as a real step does.
long syscall(long number, ...) {
  static long (*real)(long, ...);
  if (!real) real = dlsym(RTLD_NEXT, "syscall");
  long a[6];
  va_list list;
  va_start(list, number);
  for (int i = 0; i < 6; ++i) a[i] = va_arg(list, long);
  va_end(list);
  if (!knob || number != SYS_futex || !(a[1] & FUTEX_CLOCK_REALTIME) || !a[3]) {
    return real(number, a[0], a[1], a[2], a[3], a[4], a[5]);
  }
  for (;;) {
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    const int64_t left = Nanos((const struct timespec*)a[3]) - Nanos(&until);
    real_clock_gettime(CLOCK_MONOTONIC, &until);
    const int64_t end = Nanos(&until) + (left < 0 ? 0 : left < kSlice ? left : kSlice);
    until = (struct timespec){end / kSecond, end % kSecond};
    const long result = real(number, a[0], a[1] & ~FUTEX_CLOCK_REALTIME, a[2], &until, a[4], a[5]);
    if (result == 0 || errno != ETIMEDOUT || left <= kSlice) return result;
  }
}

int fdatasync(int fd) {
  ++knob[kSyncs];
  if (knob[kHoldSyncs]) ++knob[kSyncsHeld];
  while (knob[kHoldSyncs]) usleep(1000);
  if (knob[kFailSyncs]) {
    errno = EIO;
    return -1;
  }
  return (int)syscall(SYS_fdatasync, fd);
}

static int CountThreads(void) {
  int count = 0;
  DIR* tasks = opendir("/proc/self/task");
  for (struct dirent* entry; (entry = readdir(tasks));) count += entry->d_name[0] != '.';
  closedir(tasks);
  return count;
}

// RLIMIT_NPROC would not do: it spares root, and counts all that anybody else is running.
int pthread_create(pthread_t* thread, const pthread_attr_t* attributes, void* (*run)(void*),
                   void* argument) {
  __typeof__(pthread_create)* real = dlsym(RTLD_NEXT, "pthread_create");
  if (knob && knob[kMaxThreads] && CountThreads() >= knob[kMaxThreads]) return EAGAIN;
  return real(thread, attributes, run, argument);
}
