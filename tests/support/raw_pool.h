// Reads a pool as docs/format.md describes it, with none of the engine's code.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/media/media.h"

namespace pangolin::test {

struct RawObject {
  uint32_t type = 0;
  std::string bytes;

  bool operator==(const RawObject&) const = default;
};

struct RawPool {
  std::vector<uint64_t> anchors;
  std::map<uint64_t, RawObject> objects;  // the live ones, by offset
  uint64_t allocated_bytes = 0;
};

// The pool must be idle, with nothing committed since its last checkpoint: just opened, or closed.
// Checks that all mirrors agree, that every checksum holds, that the allocator's counts match the
// slots, and that every column adds up to zero.
absl::StatusOr<RawPool> CheckPool(const Media& media);

struct RawEntry {
  std::string value;
  uint64_t version = 0;
  uint64_t expire_unix_millis = 0;

  bool operator==(const RawEntry&) const = default;
};
using RawStore = std::map<std::string, RawEntry>;

// CheckPool, and also that the index is in order, that its counts are right, and that it owns every
// live object exactly once. A record that is dropped while it cannot be read leaves its entry in
// the expiry index, so the versions in `dropped_unread` may have one.
absl::StatusOr<RawStore> CheckStore(const Media& media,
                                    const std::set<uint64_t>& dropped_unread = {});

}  // namespace pangolin::test
