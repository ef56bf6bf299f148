// Lays out a new pool.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/format/geometry.h"
#include "engine/media/media.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

struct PoolLayout {
  uint64_t pool_bytes = 0;
  std::vector<uint32_t> zone_chunks;
  uint32_t rows = kDefaultRows;
  uint64_t log_bytes = 0;
  uint64_t seed = 0;  // 0 means a random one
  Protection protection = Protection::kFull;
  ChecksumKind checksum = ChecksumKind::kCrc32c;

  static PoolLayout ForSize(uint64_t pool_bytes, const PoolFormat& format = {},
                            uint64_t max_log_bytes = kMaxLogBytes);
};

// Makes the medium an empty pool. It is one only once the last step is durable. Free space counts
// as zeros whatever it holds, so only metadata is written, and parity unless `media_is_zeroed`.
absl::Status FormatPool(Media& media, const PoolLayout& layout, bool media_is_zeroed);

// FormatPool, except that the superblock is marked as unfinished, so the medium still counts as
// blank. The pool can be opened only with the superblock that this returns.
absl::StatusOr<Superblock> FormatUnfinished(Media& media, const PoolLayout& layout,
                                            bool media_is_zeroed);
// Makes it a pool, once it is closed.
absl::Status FinishFormat(Volume& volume);

}  // namespace pangolin
