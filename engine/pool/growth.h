// Adds zones to a pool that is in use.
#pragma once

#include <cstdint>
#include <span>

#include <absl/status/status.h>

#include "engine/pool/pool_impl.h"

namespace pangolin {

// Pool::Grow, once it has chosen the zones; tests give it far smaller ones. They must end within
// `pool_bytes`. One call at a time.
absl::Status AppendZones(Pool::Impl& pool, std::span<const uint32_t> added_chunks,
                         uint64_t pool_bytes);

}  // namespace pangolin
