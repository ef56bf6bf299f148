// Closes the gaps in the expiry index: those of a store that is new to it, restored, full or
// damaged.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include <absl/status/statusor.h>

#include "engine/kv/write/mutator.h"
#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// Walks the keys, reading only the records whose link says that they expire. It frees those that
// have, so they go even if there is no room for entries. Needs the workspace's lock and an empty
// transaction.
class Backfill {
 public:
  Backfill(SerialWorkspace& space, ExpiryIndex& expiry, Mutator& mutator)
      : space_(space), expiry_(expiry), mutator_(mutator) {}

  // A pass that left gaps is repeated when a key in one that is not held expires, or when there is
  // more room.
  [[nodiscard]] bool IsDue();
  [[nodiscard]] bool in_pass() const { return cursor_.has_value(); }
  void Restart();

  // A short part of a pass. Returns how many keys it freed.
  absl::StatusOr<uint64_t> RunSlice(bool may_allocate);

 private:
  // Sets `next` to where the slice ends, or would have.
  absl::StatusOr<uint64_t> FillLeaves(bool may_allocate, std::optional<std::string>& next);
  absl::StatusOr<bool> FillKey(const std::string& key, Link link, bool may_allocate);

  SerialWorkspace& space_;
  ExpiryIndex& expiry_;
  Mutator& mutator_;
  std::optional<std::string> cursor_;
  uint64_t now_millis_ = 0;  // of the slice
  bool full_ = false;        // this pass has found the pool so
  uint64_t least_free_bytes_ = kNever;
};

}  // namespace pangolin::kv
