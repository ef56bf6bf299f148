// Sees to it that the daemon can have the threads that it needs.
//
// gRPC starts some only when it wants them. If that fails it aborts, or queues work for a thread
// that is not there. So the daemon tries beforehand, and keeps its own calls from taking their
// room.
#pragma once

#include <absl/status/status.h>

#include "server/daemon/config/options.h"

namespace pangolin::server {

// The side threads. They bound how many large messages are being copied at once.
unsigned SlowReadThreads(const Options& options);
unsigned LargeWriteThreads(const Options& options);

// All of the daemon's, with the fewest for calls other than Kv's.
uint64_t ThreadsNeeded(const Options& options);

// Starts as many threads as the daemon needs, and ends them again.
absl::Status CheckThreads(const Options& options);

// How many threads calls other than Kv's may have, of the `wanted`.
int ThreadsForCalls(const Options& options, int wanted);

}  // namespace pangolin::server
