// Reads a range of keys, a page at a time.
#pragma once

#include <vector>

#include <pangolin/store.h>

#include "engine/kv/read/committed.h"

namespace pangolin::kv {

// See Store::Scan, and without `may_wait` Store::TryScan.
absl::StatusOr<std::vector<ScanEntry>> ScanPage(Committed& store, ScanCursor& cursor,
                                                size_t max_entries, size_t max_bytes,
                                                bool may_wait);

}  // namespace pangolin::kv
