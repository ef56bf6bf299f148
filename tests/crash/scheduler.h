// Runs real threads one at a time, in an order that a seed decides.
//
// The program must be linked with --wrap for pthread_mutex_lock, sched_yield and syscall. A thread
// may then lose its turn at any mutex, which includes every access to simulated media, and gives
// its turn up where it would have waited for a mutex or an atomic. Nothing else may block.
#pragma once

#include <cstddef>
#include <cstdint>

#include <absl/functional/function_ref.h>

namespace pangolin::test {

// Calls `work` with each number below `threads`. Returns when all are done, and throws what the
// first of them to fail threw.
void RunInterleaved(size_t threads, uint64_t seed, absl::FunctionRef<void(size_t)> work);

// Lets any of the threads go next, this one included. Does nothing outside RunInterleaved.
void OfferTurn();

}  // namespace pangolin::test
