// Works out what a chunk is from its own bytes, when both copies of its entry are lost.
#pragma once

#include <absl/status/statusor.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Call it in ascending order of chunks, since an extent is known by its first. Unknown if the
// bytes do not say, and IsUnreadable if they may yet.
absl::StatusOr<ChunkEntry> GuessEntry(const Volume& volume, ChunkIndex chunk);

}  // namespace pangolin
