// Shows that a rebuilt page is right, before it replaces one that may yet come back.
#pragma once

#include <cstdint>

#include "engine/redundancy/volume.h"

namespace pangolin {

// `rebuilt` is the XOR of the rest of the page's column, which the caller has locked. For data,
// every unit that touches the page must verify with it; for parity, all the data that it came from.
// Changes nothing. A commit in a neighbouring column can make it fail, but never pass.
[[nodiscard]] bool IsProven(const Volume& volume, uint64_t page, const Page& rebuilt);

}  // namespace pangolin
