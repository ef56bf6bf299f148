// Runs reads on committed state, beside the writers.
#pragma once

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

// Runs `read` once. It waits for nothing, and what it did counts only up to the obstacle, if any.
Obstacle TryRead(Committed& store, absl::FunctionRef<void(Reader&)> read, ReadProgress& progress);

// Runs `read` until it meets no obstacle, waiting and repairing in between. Its last run gives the
// answer. One that commits keep overtaking is run with the store held still.
absl::Status Read(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read,
                  ReadProgress progress = {});

// Read with the store held still in every run, for a walk that has to tell the writers its place.
absl::Status ReadStill(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read);

// Lets the next try get past an obstacle of damage.
void RepairObject(Committed& store, ObjectId id, ReadProgress& progress);

// Waits for the commit that is in the way. With `may_give_up`, returns false once the wait is long.
bool AwaitCommit(Committed& store, Obstacle obstacle, Backoff& backoff, bool may_give_up);

}  // namespace pangolin::kv
