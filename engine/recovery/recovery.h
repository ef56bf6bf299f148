// Brings a pool that has just been mapped to the state of its last commit.
#pragma once

#include <absl/status/statusor.h>
#include <pangolin/options.h>

#include "engine/tx/engine.h"

namespace pangolin {

// Reads the checkpoint, and with it the pool's size and zones.
absl::Status LoadCheckpoint(Engine& engine);

// Follows LoadCheckpoint. It is idempotent, and its time does not depend on what the pool holds. It
// reads all that could refuse the pool before it writes anything, and ends by upgrading an older
// format. A pool that can no longer be written is recovered read-only.
absl::StatusOr<RecoveryReport> Recover(Engine& engine, const PoolOptions& options);

}  // namespace pangolin
