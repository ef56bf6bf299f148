// Lays out a zone past the end of a pool that is in use.
#pragma once

#include <cstdint>

#include <absl/status/status.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Durably gives `zone` a table of free chunks and zeros for parity. Its data rows are left as they
// are, since free space counts as zeros. From `zeros_from` on the medium holds zeros already.
//
// The zone is no part of the pool yet, so only a failed sync makes the pool read-only.
absl::Status WriteBlankZone(Volume& volume, const Zone& zone, uint64_t zeros_from);

}  // namespace pangolin
