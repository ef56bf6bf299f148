// Which parts of a file have blocks of their own.
#pragma once

#include <optional>
#include <vector>

#include "engine/base/bytes.h"
#include "engine/media/file/descriptor.h"

namespace pangolin {

struct BlockMap {
  std::vector<Range> holes;  // in order; blocks that are allocated but never written are no hole
  bool shared = false;       // some blocks belong to another file too, as after a reflink copy
};

// Of `range` alone. Empty if the file system cannot tell.
std::optional<BlockMap> MapBlocks(const Descriptor& fd, Range range);

}  // namespace pangolin
