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

enum class Listing : uint8_t {
  kEntries,
  kLiveKeys,  // reads only the records that expire
  kAllKeys,   // reads none, so it has the keys that have expired or are lost
  kRecords,   // entries, with those that have expired, and with expiries in store time
};

// A page of Listing::kRecords. Unless it `mends`, a lost key is an error even in a cluster.
absl::StatusOr<std::vector<ScanEntry>> ListRecords(Committed& store, ScanCursor& cursor,
                                                   size_t max_bytes, bool mends);

// A page of which only the keys count.
absl::StatusOr<std::vector<ScanEntry>> ListKeys(Committed& store, ScanCursor& cursor,
                                                size_t max_keys, Listing listing, bool mends);

}  // namespace pangolin::kv
