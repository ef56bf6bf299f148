// Frees the keys that have expired.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/statusor.h>

#include "engine/kv/mutator.h"

namespace pangolin::kv {

// Walks the index, reading only the records whose link says that they expire. A pass also learns
// when the next key will, and there is none before then. Needs `writing` and an empty transaction.
class Reaper {
 public:
  Reaper(Workspace& space, Mutator& mutator) : space_(space), mutator_(mutator) {}

  [[nodiscard]] bool IsDue();
  [[nodiscard]] bool in_pass() const { return in_pass_; }

  // A short part of a pass. Returns how many keys it freed.
  absl::StatusOr<uint64_t> RunSlice();
  // Frees all that has expired by now.
  absl::StatusOr<uint64_t> RunToEnd();

 private:
  absl::StatusOr<uint64_t> ReapSomeLeaves();

  Workspace& space_;
  Mutator& mutator_;
  uint64_t next_expiry_ = 0;  // of the keys that the last pass saw, or an earlier time
  bool in_pass_ = false;
  std::string cursor_;
  uint64_t earliest_in_pass_ = kNever;
};

}  // namespace pangolin::kv
