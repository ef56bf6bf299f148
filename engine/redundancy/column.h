// The pages that one page of parity covers.
#pragma once

#include <cstdint>

#include <absl/container/inlined_vector.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// The parts of a page's column that parity covers: one for each data row, then parity itself.
using Column = absl::InlinedVector<Range, kDefaultRows>;

Range CoveredPartOf(const Volume& volume, uint64_t page);
Column ColumnAround(const Volume& volume, uint64_t page);

// Sets `out` to the XOR of all parts but the one at `except`. False if one of them faults.
[[nodiscard]] bool XorColumn(const Volume& volume, const Column& column, uint64_t except,
                             Page& out);

}  // namespace pangolin
