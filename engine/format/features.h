// What a pool's protection level turns on.
#pragma once

#include <pangolin/health.h>

#include "engine/format/layout.h"

namespace pangolin {

static_assert(static_cast<uint32_t>(Protection::kFull) == kProtectionFull);
static_assert(PoolFormat::kMinRows == kMinRows && PoolFormat::kMaxRows == kMaxRows);

inline PoolFormat FormatOf(const Superblock& block) {
  return {static_cast<Protection>(block.protection),
          block.checksum_kind == kChecksumAdler32 ? ChecksumKind::kAdler32 : ChecksumKind::kCrc32c,
          block.rows};
}

// The layout is the same at every level, and the small metadata is always mirrored and checked.
struct Features {
  explicit Features(Protection protection)
      : mirrored_log(protection >= Protection::kMl),
        parity(protection >= Protection::kMlp),
        checksums(protection >= Protection::kMlpc),
        parity_log(protection >= Protection::kFull) {}

  bool mirrored_log;
  bool parity;
  bool checksums;
  bool parity_log;
};

}  // namespace pangolin
