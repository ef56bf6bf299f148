// The history in the pool: a ring of blocks, which commits overwrite in the order of their numbers.
#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/transaction.h>

#include "engine/base/bytes.h"
#include "engine/kv/history/run_list.h"

namespace pangolin::kv {

inline uint64_t BlocksFor(uint64_t bytes) {
  return std::max<uint64_t>((bytes + kBlockBodyBytes - 1) / kBlockBodyBytes, 1);
}

// No two commits share a block, so they need no claim on it. Each block says which number it holds:
// a lower one than is looked for means that the number was left out, and a higher one that it has
// been overwritten. Thread-safe, except where it says otherwise.
class Ring {
 public:
  // Consecutive blocks, and what they hold.
  struct Stretch {
    uint64_t first = 0;
    uint32_t tag = 0;
    uint32_t entry_bytes = 0;  // as in the first block's header
    std::string_view bytes;
  };

  explicit Ring(Pool& pool) : pool_(pool), runs_(pool) {}

  // Comes before any other use, or has the store to itself. See StoreOptions::history_bytes.
  absl::Status Open(std::optional<uint64_t> size_bytes, RunList::RoomMaker make_room);

  [[nodiscard]] uint64_t capacity() const { return capacity_; }  // in blocks; 0 if there is none
  // Why no change may be committed, if the pool has history that cannot be added to.
  [[nodiscard]] const absl::Status& obstacle() const { return obstacle_; }
  // So many take a quarter of the largest log record.
  [[nodiscard]] uint64_t blocks_per_commit() const;

  // False if a write there is known to be likely to fail.
  [[nodiscard]] bool IsUsable(uint64_t first, uint64_t count) const;
  // Writes `count` of a stretch's blocks, after the first `skipped`. The caller must have reserved
  // their numbers.
  absl::Status Write(Transaction& transaction, const Stretch& stretch, uint64_t skipped,
                     uint64_t count);

  // The same in commits of its own.
  absl::Status Commit(const Stretch& stretch, uint64_t skipped, uint64_t count);

  // An entry counts once its first and last blocks are there. So what would take too much of the
  // log can go before, and a delete never needs free space for its record. These two write an entry
  // of so many blocks between them, and the second adds it to the history.
  [[nodiscard]] bool IsLarge(uint64_t blocks) const {
    return blocks > std::max<uint64_t>(blocks_per_commit(), 2);
  }
  absl::Status CommitMiddle(const Stretch& stretch, uint64_t blocks);
  absl::Status WriteEnds(Transaction& transaction, const Stretch& stretch, uint64_t blocks);

  // kOutOfRange if the block is beyond repair.
  absl::StatusOr<BlockHeader> HeaderAt(uint64_t number) const;
  // Appends bytes of the stretch that begins at `first`. kOutOfRange if they are no longer there.
  absl::Status Read(uint64_t first, uint32_t tag, uint64_t offset, uint64_t length,
                    std::string& out) const;

  // Whether the object is part of the history.
  [[nodiscard]] bool Has(ObjectId id) const;
  // Makes a part that is lost whole again, and empty. It needs the store to itself. `next` is the
  // first number that has not been given out.
  absl::Status Mend(ObjectId id, uint64_t next);

 private:
  [[nodiscard]] ObjectId IdOf(uint64_t number) const;
  absl::StatusOr<Bytes> Fetch(uint64_t number, ReadBuffer& buffer) const;
  absl::StatusOr<MutableBytes> OpenBlock(Transaction& transaction, uint64_t number);
  void FetchBand(uint64_t band) const;

  Pool& pool_;
  RunList runs_;
  uint64_t capacity_ = 0;
  bool on_disk_ = false;
  absl::Status obstacle_;
  std::vector<std::atomic<bool>> ruined_bands_;  // by their places
  std::atomic<bool> any_ruined_{false};
};

}  // namespace pangolin::kv
