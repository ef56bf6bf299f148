#pragma once

#include <memory>

#include "engine/media/file/backing_file.h"
#include "engine/media/media.h"

namespace pangolin {

// Media that only ever reads `original`, which maps `file`, and keeps each changed page in DRAM.
// MAP_PRIVATE would not do: a DAX device refuses it, and it cannot replace a bad page. Both
// arguments must outlive the result.
std::unique_ptr<Media> MakeDryRunMedia(const BackingFile& file, Media& original);

}  // namespace pangolin
