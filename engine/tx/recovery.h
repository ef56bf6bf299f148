// Brings a pool that has just been mapped to the state of its last commit.
#pragma once

#include <absl/status/statusor.h>
#include <pangolin/health.h>

#include "engine/tx/engine.h"

namespace pangolin {

// Reads the checkpoint, and with it the pool's size and zones.
absl::Status LoadCheckpoint(Engine& engine);

// Follows LoadCheckpoint. It is idempotent, and its time does not depend on what the pool holds.
// A pool that can no longer be written is recovered read-only.
absl::StatusOr<RecoveryReport> Recover(Engine& engine, bool accept_log_loss);

}  // namespace pangolin
