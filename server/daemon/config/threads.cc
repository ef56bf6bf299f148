#include "server/daemon/config/threads.h"

#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdint>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include <absl/strings/str_cat.h>

namespace pangolin::server {
namespace {

constexpr uint64_t kLeastCallThreads = 4;

// All but the threads of calls.
uint64_t StandingThreads(const Options& options) {
  constexpr uint64_t kOwn = 8;  // the first, the committer, the log's and the engine's
  constexpr uint64_t kMetrics = 5;
  constexpr uint64_t kGrpcFixed = 6;
  constexpr uint64_t kCluster = 5 + 2 * 4 + 4;  // its own, and those for four other nodes
  // gRPC has two pools that it sizes by the machine's cores, whatever the process may use.
  const uint64_t cores = std::max(sysconf(_SC_NPROCESSORS_CONF), 1L);
  const uint64_t grpc_pools =
      std::clamp<uint64_t>(cores, 2, 32) + std::min<uint64_t>(2 * cores, 16);
  return kOwn + options.workers + SlowReadThreads(options) + LargeWriteThreads(options) +
         options.listen.size() + (options.metrics_listen.empty() ? 0 : kMetrics) + kGrpcFixed +
         grpc_pools + (options.cluster.is_on() ? kCluster : 0);
}

// Counts the calling one.
uint64_t StartUpTo(uint64_t wanted) {
  std::mutex gate;
  std::vector<pid_t> ids(wanted);
  std::vector<std::jthread> threads;
  threads.reserve(wanted);
  try {
    const std::scoped_lock closed(gate);
    while (threads.size() + 1 < wanted) {
      threads.emplace_back([&gate, &id = ids[threads.size()]] {
        id = gettid();
        const std::scoped_lock open(gate);
      });
    }
  } catch (const std::system_error&) {
    // That is all there can be.
  }
  ids.resize(threads.size());
  threads.clear();
  // A thread counts against the limit for a moment after it has been joined.
  for (const pid_t id : ids) {
    for (int tries = 0; tries < 1000 && tgkill(getpid(), id, 0) == 0; ++tries) usleep(50);
  }
  return ids.size() + 1;
}

}  // namespace

// While one waits for a disk, the other asks it for more.
unsigned SlowReadThreads(const Options& options) {
  return std::min(options.limits.max_large_requests, 2 * options.workers);
}

// The store writes one large value at a time. A second thread gets the next one ready meanwhile.
unsigned LargeWriteThreads(const Options& options) {
  return std::min({options.limits.max_large_requests, options.workers, 2U});
}

uint64_t ThreadsNeeded(const Options& options) {
  return StandingThreads(options) + kLeastCallThreads;
}

absl::Status CheckThreads(const Options& options) {
  const uint64_t needed = ThreadsNeeded(options);
  const uint64_t started = StartUpTo(needed);
  if (started == needed) return absl::OkStatus();
  return absl::ResourceExhaustedError(absl::StrCat(
      "it needs ", needed, " threads and can start only ", started,
      ": raise the limit on processes (ulimit -u, TasksMax) or on memory, or lower --workers"));
}

int ThreadsForCalls(const Options& options, int wanted) {
  const uint64_t limit = options.process.threads;
  const uint64_t spare = limit - std::min(limit, StandingThreads(options));
  return static_cast<int>(std::clamp<uint64_t>(spare, kLeastCallThreads, wanted));
}

}  // namespace pangolin::server
