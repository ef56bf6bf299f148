// A second tree, which has the records that expire in the order in which they do.
#pragma once

#include <array>
#include <compare>
#include <cstdint>
#include <optional>
#include <string_view>

#include <absl/container/btree_set.h>
#include <absl/status/status.h>

#include "engine/kv/write/tree_writer.h"

namespace pangolin::kv {

// A record's key in that tree. It stays the same when the record moves.
class ExpiryKey {
 public:
  ExpiryKey(uint64_t expire_millis, uint64_t version)
      : words_{__builtin_bswap64(expire_millis), __builtin_bswap64(version)} {}
  explicit ExpiryKey(const RecordHeader& header)
      : ExpiryKey(header.expire_unix_millis, header.version) {}
  // No key of a record that has expired by then is greater.
  static ExpiryKey LastAt(uint64_t millis) { return {millis, kNever}; }

  [[nodiscard]] std::string_view text() const { return AsText(BytesOf(words_)); }
  [[nodiscard]] uint64_t expire_millis() const { return __builtin_bswap64(words_[0]); }
  [[nodiscard]] uint64_t version() const { return __builtin_bswap64(words_[1]); }

 private:
  std::array<uint64_t, 2> words_;
};

// The record, if it is the one that the entry with this key stands for.
std::optional<RecordView> RecordOfEntry(std::string_view entry_key, ObjectView object);

// No answer rests on it, so no write fails for want of an entry. One that cannot be made leaves a
// gap, which a walk of the keys closes later. The gaps that are due first are held in DRAM
// meanwhile, so that a pool which stays full needs no walk for each key. One that cannot be removed
// is dropped once it is due. These work within the workspace's transaction, which must be aborted
// after an error. Only the serial writer's can leave a gap.
class ExpiryIndex {
 public:
  static constexpr uint64_t kRetryPeriodMillis = 10'000;

  // It may be out of date, as an entry may.
  struct Gap {
    uint64_t expire_millis;
    uint64_t version;
    ObjectId record;
    auto operator<=>(const Gap&) const = default;
  };

  // What gaps a store has when it is opened is not known, so a walk for them is due.
  explicit ExpiryIndex(Workspace& space) : space_(space), tree_(kExpiryTree, space) {}

  // Call it before the record is counted among those that expire, if it is new.
  absl::Status Set(ExpiryKey key, ObjectId record, bool may_allocate);
  absl::Status Remove(ExpiryKey key);
  TreeWriter& tree() { return tree_; }

  // Whether every record that expires has its entry.
  [[nodiscard]] bool complete() const {
    return (space_.anchor(kExpiryAnchor) & kCompleteFlag) != 0 ||
           space_.anchor(kExpiringCountAnchor) == 0;
  }
  void SetComplete(bool complete);
  // Some record lacks its entry, and should be looked for by this time.
  void NoteGap(uint64_t due_millis);
  // The same for one that cannot be read now.
  void RetryGapLater(uint64_t now_millis) { NoteGap(now_millis + kRetryPeriodMillis); }
  // The earliest such time since ForgetGaps; kNever if all gaps are held.
  [[nodiscard]] std::optional<uint64_t> gap_due_millis() const { return gap_due_millis_; }
  void ForgetGaps();
  // Makes a walk due if the index is not complete.
  void ExpectGaps() { gap_due_millis_ = 0; }

  [[nodiscard]] bool HoldsGapDueBy(uint64_t millis) const {
    return !held_.empty() && held_.begin()->expire_millis <= millis;
  }
  Gap TakeFirstGap() { return held_.extract(held_.begin()).value(); }

 private:
  Workspace& space_;
  TreeWriter tree_;
  std::optional<uint64_t> gap_due_millis_ = 0;
  absl::btree_set<Gap> held_;
};

}  // namespace pangolin::kv
