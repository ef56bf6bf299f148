// What both ends of a call hold a token to.
#pragma once

#include <cstddef>

namespace pangolin {

// Well within the 8 KiB of metadata that gRPC takes.
inline constexpr size_t kMaxTokenBytes = 4096;

}  // namespace pangolin
