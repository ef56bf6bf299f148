// A record too large for the log keeps its entries in pairs of free chunks.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Splits `entries` over `pieces`, whose chunks are chosen, and fills in their lengths and sums.
// Both copies are durable when it returns. The caller holds the chunks' columns.
absl::Status WriteOverflow(Volume& volume, std::span<OverflowPiece> pieces, Bytes entries);

// Reads back the entries that `pieces` name. kDataLoss if both copies of a piece are damaged.
absl::StatusOr<std::vector<std::byte>> ReadOverflow(Volume& volume,
                                                    std::span<const OverflowPiece> pieces);

}  // namespace pangolin
