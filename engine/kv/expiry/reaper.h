// Frees the keys that have expired.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>

#include <absl/status/statusor.h>

#include "engine/kv/expiry/backfill.h"
#include "engine/kv/write/mutator.h"
#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// Takes keys from the front of the expiry index, so each costs the same in any store.
class Reaper {
 public:
  Reaper(SerialWorkspace& space, ExpiryIndex& expiry, Mutator& mutator)
      : space_(space), expiry_(expiry), mutator_(mutator), backfill_(space, expiry, mutator) {}

  // These need the workspace's lock and an empty transaction, and return how many keys they freed.
  // A key costs 1 of the budget, and so does each of its pieces.
  absl::StatusOr<uint64_t> Reap(uint64_t budget) { return ReapUntil(space_.Now(), budget); }
  // Also looks at a few of the keys that the expiry index may lack.
  absl::StatusOr<uint64_t> MakeRoom(uint64_t budget);
  // Whether the last of those left keys that had expired.
  [[nodiscard]] bool behind() const { return behind_; }
  Backfill& backfill() { return backfill_; }

  // Frees all that has expired by now. Takes the workspace's lock in slices.
  absl::StatusOr<uint64_t> ReapAll();

 private:
  absl::StatusOr<uint64_t> ReapUntil(uint64_t now_millis, uint64_t budget);
  // Deals with some entries of the first leaf. Adds to `freed`, and takes from `budget`.
  absl::Status ReapLeaf(uint64_t now_millis, uint64_t& budget, uint64_t& freed);
  void LookAhead(const NodeView& leaf, size_t first, size_t end);
  absl::Status ReapHeldGap(uint64_t now_millis, uint64_t& budget, uint64_t& freed);
  // Returns false if the entry has to stay.
  absl::StatusOr<bool> ReapEntry(Cell entry, uint64_t& budget, uint64_t& freed);

  SerialWorkspace& space_;
  ExpiryIndex& expiry_;
  Mutator& mutator_;
  Backfill backfill_;
  bool behind_ = false;
  // Entries before this one met damage, and are passed over for a while.
  std::string from_;
  uint64_t retry_millis_ = 0;
  ReadBuffer leaf_;
  ReadBuffer record_;
  std::array<ReadBuffer, Reader::kMaxLookAhead> records_ahead_;
};

// See Store::expired_key_count.
uint64_t CountExpired(Committed& store);

}  // namespace pangolin::kv
