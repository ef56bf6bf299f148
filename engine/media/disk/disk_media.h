// The back end for a disk: it owns each changed page until a sync of that page has succeeded.
#pragma once

#include <cstdint>
#include <memory>

#include "engine/media/media.h"

namespace pangolin {

// See Backlog::bound.
inline constexpr uint64_t kMaxHeldBytes = 256 * kMiB;

// `file` has a page_cache(), and must outlive the result. The kernel sees a page only at a fence,
// so a write-back that fails can never bring older bytes back: the page just stays held.
std::unique_ptr<Media> MakeDiskMedia(Media& file, uint64_t max_held_bytes = kMaxHeldBytes);

}  // namespace pangolin
