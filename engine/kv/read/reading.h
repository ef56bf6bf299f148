// Runs reads on committed state, beside the writers.
#pragma once

#include <cstdint>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

enum class Patience : uint8_t {
  kBrief,  // gives up rather than wait long, repair, or hold the store still
  kAny,    // does all of that; the last only if commits keep overtaking it
  kStill,  // holds the store still in every run, for a walk that tells the writers its place
};

// Runs `read` until it meets no obstacle. What a run does counts only up to its obstacle, and the
// last one gives the answer. Returns false if it has given up.
bool ReadThrough(Committed& store, absl::FunctionRef<void(Reader&)> read, ReadProgress& progress,
                 Patience patience);

// The same, for a read whose last run's status is all that it gives.
absl::Status Read(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read,
                  Patience patience = Patience::kAny);

// Waits for the commit that is in the way. With `may_give_up`, returns false once the wait is long.
bool AwaitCommit(Committed& store, Obstacle obstacle, Backoff& backoff, bool may_give_up);

}  // namespace pangolin::kv
