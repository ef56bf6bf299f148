// Preloaded into a daemon: steps its wall clock, counts and holds up its syncs and limits its
// threads, as the numbers in a shared file say. See shim.py.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { kClockShiftSeconds, kHoldSyncs, kSyncsHeld, kMaxThreads, kSyncs, kKnobs };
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

int fdatasync(int fd) {
  ++knob[kSyncs];
  if (knob[kHoldSyncs]) ++knob[kSyncsHeld];
  while (knob[kHoldSyncs]) usleep(1000);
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
