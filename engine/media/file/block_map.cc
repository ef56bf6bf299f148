#include "engine/media/file/block_map.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <span>

namespace pangolin {

// SEEK_HOLE will not do: it takes blocks that were never written for holes.
std::optional<BlockMap> MapBlocks(const Descriptor& fd, Range range) {
  constexpr uint32_t kExtentsPerCall = 256;
  std::vector<uint64_t> buffer((sizeof(fiemap) + kExtentsPerCall * sizeof(fiemap_extent)) /
                               sizeof(uint64_t));
  auto* query = reinterpret_cast<fiemap*>(buffer.data());
  BlockMap map;
  uint64_t known = range.offset;
  while (known < range.end()) {
    query->fm_start = known;
    query->fm_length = range.end() - known;
    query->fm_extent_count = kExtentsPerCall;
    if (TEMP_FAILURE_RETRY(ioctl(fd.get(), FS_IOC_FIEMAP, query)) != 0) return std::nullopt;
    for (const fiemap_extent& extent : std::span(&query->fm_extents[0], query->fm_mapped_extents)) {
      const Range held = Range{extent.fe_logical, extent.fe_length}.Intersect(range);
      if (held.length == 0) continue;
      if (held.offset > known) map.holes.push_back({known, held.offset - known});
      known = std::max(known, held.end());
      map.shared |= (extent.fe_flags & FIEMAP_EXTENT_SHARED) != 0;
    }
    if (known == query->fm_start) break;
  }
  if (known < range.end()) map.holes.push_back({known, range.end() - known});
  return map;
}

}  // namespace pangolin
