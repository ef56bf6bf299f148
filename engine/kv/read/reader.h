// Looks keys up and reads their values, from verified bytes unless the pool's policy is weaker.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/transaction.h>

#include "engine/kv/index/doubts.h"
#include "engine/kv/index/node_cache.h"
#include "engine/kv/record/record.h"
#include "engine/kv/record/store_clock.h"

namespace pangolin::kv {

// From the root down to a leaf.
struct Path {
  struct Turn {
    ObjectId node;
    size_t index;  // of the child, or in the leaf of the first key that is not less
  };

  std::array<Turn, kMaxLevels> turns;
  int depth = 0;          // 0 for an empty tree
  Link found;             // null if the key is absent
  bool rightmost = true;  // the key is past every other
};

// A leaf, and the range of keys that belongs in it.
struct LeafSpan {
  NodeView leaf;  // has no cells if the tree is empty
  std::optional<std::string> lower;
  std::optional<std::string> upper;
};

// Memory that one thread reuses from call to call.
struct ReadBuffers {
  ReadBuffer node;
  ReadBuffer record;
  ReadBuffer piece;
  std::vector<ObjectId> uncached;  // inner nodes that the cache has room for
};

// What has been read of a large value, kept while commits are let through. The read is then run
// again from its start, and goes on from here if the key is still at this version.
struct PartialValue {
  // A value that keeps being replaced is at last read in one go.
  static constexpr int kMaxBeginnings = 3;

  [[nodiscard]] bool Continues(const RecordView& record) const {
    return pieces > 0 && version == record.header.version;
  }

  uint64_t version = 0;
  size_t pieces = 0;
  std::string bytes;
  int beginnings = 0;
  bool paused = false;  // the reader stumbled only to let commits through
};

// What all readers of a store share. The first two change only while no reader runs.
struct SharedState {
  NodeCache cache;
  Doubts doubts;
  StoreClock clock;
  // The time by which the running write judges expiry, if one is running.
  std::atomic<uint64_t> write_millis{kNever};
  std::atomic<bool> index_suspect{false};  // a read has met something that an audit can mend
};

absl::Status Inconsistent(ObjectId id);
// Whether an object cannot be had, for good or for now.
bool IsLostOrUnreadable(const absl::Status& status);
// To the store, an object that is missing is lost.
absl::Status AsStoreError(const absl::Status& status);

// A view that it returns lasts until it next reads an object of that kind.
class Reader {
 public:
  // Without a transaction it never waits and never repairs: it stumbles, and fails.
  Reader(Pool& pool, SharedState& shared, ReadBuffers& buffers, Transaction* transaction)
      : pool_(pool),
        shared_(shared),
        buffers_(buffers),
        transaction_(transaction),
        verification_(pool.verification()) {}

  // The object that a read without a transaction has failed on.
  [[nodiscard]] std::optional<ObjectId> stumbled_on() const { return stumbled_on_; }

  // Lets Value pause. `partial` must outlive the reader.
  void SliceInto(PartialValue* partial) { partial_ = partial; }
  [[nodiscard]] bool HasBegun(const RecordView& record) const {
    return partial_ != nullptr && partial_->Continues(record);
  }

  // Overrides a weaker policy of the pool.
  void VerifyAll() { verification_ = Verification::kEveryAccess; }

  // For a walk of the whole store, until the transaction ends: verifies all, and does not try again
  // to repair what is known to be lost or unreadable. That can take from a millisecond to seconds
  // each time.
  void SetAuditing(bool auditing) {
    auditing_ = auditing;
    if (auditing) VerifyAll();
  }

  [[nodiscard]] ObjectId root(Tree tree = kKeyTree) const;
  [[nodiscard]] const NodeCache& cache() const { return shared_.cache; }
  [[nodiscard]] const Doubts& doubts() const { return shared_.doubts; }
  // Unlike Object, Fetch tells a missing object from a lost one.
  absl::StatusOr<ObjectView> Fetch(ObjectId id, ReadBuffer& buffer);
  absl::StatusOr<ObjectView> Object(ObjectId id, ReadBuffer& buffer);
  // `level` is what the node's must be, if that is known.
  absl::StatusOr<NodeView> Node(ObjectId id, std::optional<int> level, bool skip_cache = false);

  absl::Status Descend(std::string_view key, Path& path, Tree tree = kKeyTree);
  absl::StatusOr<Link> Find(std::string_view key, Tree tree = kKeyTree);
  // Finds all the keys at once, so that their cache misses overlap, and starts to fetch their
  // records. A link stays empty for a key that meets damage, or that occurs earlier in `keys`.
  static constexpr size_t kMaxLookAhead = 32;
  void LookAhead(std::span<const std::string_view> keys, std::span<std::optional<Link>> links);

  // The leaf for `key`, or with `before` for what comes just before it; no key means the end. If a
  // node is lost, the error comes with the range of keys that it hides. The cache may still hold a
  // lost node, so a search for those must skip it.
  absl::Status Seek(std::optional<std::string_view> key, bool before, LeafSpan& span,
                    bool skip_cache = false, Tree tree = kKeyTree);

  absl::StatusOr<RecordView> Record(Link link, std::string_view key);
  absl::StatusOr<bool> HasExpired(const RecordView& record, uint64_t now_millis);
  // As the wall clock has it.
  [[nodiscard]] uint64_t UnixExpiry(const RecordView& record) const {
    return ToUnixMillis(record.header.expire_unix_millis, shared_.clock.offset_millis());
  }
  absl::Status Value(const RecordView& record, std::string& value);

  // The error for an object that makes no sense; null if it is not known which.
  absl::Status Doubt(ObjectId id);
  // Asks for an audit if `status` is kDataLoss, and returns it.
  absl::Status Suspect(absl::Status status);

 private:
  // Null unless the cache has the node as this reader sees it.
  [[nodiscard]] const CachedNode* Cached(ObjectId id, std::optional<int> level) const;
  // These take nodes of `level` to the child for each key, or to kNull at damage.
  ObjectId ChildOf(ObjectId id, int level, std::string_view key);
  void StepAllDown(std::span<const std::string_view> keys, int level, std::span<ObjectId> ids);

  Pool& pool_;
  SharedState& shared_;
  ReadBuffers& buffers_;
  Transaction* transaction_;
  Verification verification_;
  std::optional<ObjectId> stumbled_on_;
  PartialValue* partial_ = nullptr;
  bool auditing_ = false;
};

}  // namespace pangolin::kv
