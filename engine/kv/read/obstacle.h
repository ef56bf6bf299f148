// Why a read that does not wait had to stop, and what is carried over to its next try.
#pragma once

#include <cstdint>
#include <string>

#include <absl/container/flat_hash_map.h>
#include <absl/status/statusor.h>

#include "engine/kv/locks/object_locks.h"
#include "engine/kv/record/record.h"

namespace pangolin::kv {

struct Obstacle {
  enum class Kind : uint8_t {
    kNone,
    kChange,   // the object has changed since the read began
    kClaim,    // another writer has claimed it
    kRenewal,  // it has expired, but a write may be renewing its key
    kSlice,    // a large value is read a part at a time
    kDamage,   // it needs repair
    kCold,     // a disk has to fetch it
    kSerial,   // only the serial writer does such work
  };

  explicit operator bool() const { return kind != Kind::kNone; }

  Kind kind = Kind::kNone;
  ObjectId id = ObjectId::kNull;
};

// What has been read of a large value. The next try goes on from here if the key is still at this
// version.
struct PartialValue {
  // A smaller one is simply read again.
  static constexpr size_t kLeastBytes = 128 * kKiB;
  // A value that keeps being replaced is at last read in one go.
  static constexpr int kMaxRestarts = 2;
  static constexpr size_t kWhole = SIZE_MAX;

  uint64_t version = 0;
  size_t pieces = 0;  // or kWhole, which includes the tail
  std::string bytes;
  int restarts = 0;
};

// What came of the repair of an object. It stands in for one that is lost, or that lies on a page
// that cannot be cleared, for as long as it has not changed.
struct Repair {
  ObjectLocks::Time time = 0;
  ReadBuffer buffer;
  absl::StatusOr<ObjectView> object;
};

struct ReadProgress {
  bool is_brief = false;  // see Patience
  bool advanced = false;  // the last try has done something that the next need not
  absl::flat_hash_map<std::string, PartialValue> values;  // by key
  absl::flat_hash_map<ObjectId, Repair> repairs;
};

}  // namespace pangolin::kv
