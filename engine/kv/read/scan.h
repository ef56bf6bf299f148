// Reads a range of keys, a page at a time.
#pragma once

#include <vector>

#include <pangolin/store.h>

#include "engine/kv/write/workspace.h"

namespace pangolin::kv {

// See Store::Scan.
absl::StatusOr<std::vector<ScanEntry>> ScanPage(Workspace& space, ScanCursor& cursor,
                                                size_t max_entries, size_t max_bytes);

}  // namespace pangolin::kv
