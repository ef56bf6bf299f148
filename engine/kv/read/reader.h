// Looks keys up and reads their values, from verified bytes unless the pool's policy is weaker.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include <absl/status/statusor.h>
#include <pangolin/transaction.h>

#include "engine/kv/read/committed.h"
#include "engine/kv/read/obstacle.h"
#include "engine/kv/record/record.h"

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
};

// Where a key's record may be.
struct Hint {
  enum class Source : uint8_t { kCache, kTree };

  // The cache is then of no use.
  [[nodiscard]] bool NeedsLeaf() const {
    return kind == Operation::Kind::kDelete || kind == Operation::Kind::kNone;
  }

  std::string_view key;
  Operation::Kind kind;  // kNone only has the key's leaf fetched
  // Set by LookAhead. A null record from the tree means that the key was absent.
  Source source;
  ObjectId record;
  uint64_t hash;
};

absl::Status Inconsistent(ObjectId id);
// Whether an object cannot be had, for good or for now.
bool IsLostOrUnreadable(const absl::Status& status);
// To the store, an object that is missing is lost.
absl::Status AsStoreError(const absl::Status& status);

// All that it gives is of one moment. Where that would take a wait or a repair it *stumbles*: the
// call fails, and the reader keeps the obstacle. A view that it returns lasts until it next reads
// an object of that kind.
class Reader {
 public:
  // Sees what had been committed by `since`.
  Reader(Committed& store, ReadBuffers& buffers, ObjectLocks::Time since, ReadProgress& progress);
  // Sees a writer's own changes too, and repairs what that writer has claimed. Until Begin it takes
  // the writer to be the only one, and never stumbles.
  Reader(Committed& store, ReadBuffers& buffers, Transaction& transaction, const Claims& claims);

  void Begin(ObjectLocks::Time since) { since_ = since; }
  void End();
  [[nodiscard]] ObjectLocks::Time since() const { return since_; }

  [[nodiscard]] bool stumbled() const { return static_cast<bool>(obstacle_); }
  Obstacle TakeObstacle() { return std::exchange(obstacle_, {}); }
  // Returns the error to pass up.
  absl::Status Stumble(Obstacle::Kind kind, ObjectId id = ObjectId::kNull);

  // Until this is called, large values are read in slices.
  void StopSlicing() { slices_ = false; }
  // These two are for a reader that is not a writer's. The first says that a request or an entry is
  // done, and the second gives back a value that the next try will want again.
  void NoteProgress() { progress_->advanced = true; }
  void KeepValue(std::string_view key, uint64_t version, std::string value);

  // Overrides a weaker policy of the pool.
  void VerifyAll() { verification_ = Verification::kEveryAccess; }
  // For a walk of the whole store, until End: verifies all, and does not try again to repair what
  // is known to be lost or unreadable. That can take from a millisecond to seconds each time.
  void SetAuditing() {
    auditing_ = true;
    VerifyAll();
  }

  [[nodiscard]] StoreClock& clock() const { return store_.clock(); }
  [[nodiscard]] const NodeCache& cache() const { return store_.nodes(); }
  [[nodiscard]] const Doubts& doubts() const {
    return doubts_ != nullptr ? *doubts_ : store_.doubts();
  }

  absl::StatusOr<ObjectId> Root(Tree tree = kKeyTree);
  // Unlike Object, Fetch tells a missing object from a lost one.
  absl::StatusOr<ObjectView> Fetch(ObjectId id, ReadBuffer& buffer);
  absl::StatusOr<ObjectView> Object(ObjectId id, ReadBuffer& buffer);
  // `level` is what the node's must be, if that is known.
  absl::StatusOr<NodeView> Node(ObjectId id, std::optional<int> level, bool skip_cache = false);
  // Starts to fetch the records of a leaf's cells, from `first` up to `end`.
  void PrefetchRecords(const NodeView& leaf, size_t first, size_t end,
                       bool to_change = false) const;

  absl::Status Descend(std::string_view key, Path& path, Tree tree = kKeyTree);
  absl::StatusOr<Link> Find(std::string_view key, Tree tree = kKeyTree);
  // The leaf for `key`, or with `before` for what comes just before it; no key means the end. If a
  // node is lost, the error comes with the range of keys that it hides. The cache may still hold a
  // lost node, so a search for those must skip it.
  absl::Status Seek(std::optional<std::string_view> key, bool before, LeafSpan& span,
                    bool skip_cache = false, Tree tree = kKeyTree);

  // Fills in the hints, and starts to fetch their records.
  static constexpr size_t kMaxLookAhead = 32;
  void LookAhead(std::span<Hint> hints);
  // The same for a key that has no others to overlap with.
  [[nodiscard]] Hint HintFor(std::string_view key, Operation::Kind kind) const {
    Hint hint{key, kind, Hint::Source::kCache, ObjectId::kNull, KeyCache::HashOf(key)};
    if (!hint.NeedsLeaf()) hint.record = store_.keys().Find(hint.hash);
    return hint;
  }
  // A key's one live record is its current one, however that was found. Empty if the hint does not
  // lead to it, and the tree must answer; the reader may have stumbled too.
  std::optional<RecordView> Follow(const Hint& hint);
  // The second half of that, for a caller that has fetched the hint's object by other means.
  std::optional<RecordView> Confirm(const Hint& hint, const std::optional<ObjectView>& object);
  // After damage it would only try the same page again, which may take a failing disk long.
  [[nodiscard]] bool MayFollow(const Hint& hint) const {
    return hint.record != ObjectId::kNull && !doubts().any() && !has_repairs();
  }
  // Tells the cache of a record that the tree has led to, or of a change. kNull is for no record.
  void Remember(const Hint& hint, ObjectId record) { store_.keys().Set(hint.hash, record); }

  absl::StatusOr<RecordView> Record(Link link, std::string_view key);
  // For a record that has expired by a time that was read before this call.
  absl::Status ConfirmExpired(ObjectId record);
  // As the wall clock has it.
  [[nodiscard]] uint64_t UnixExpiry(uint64_t expire_millis) const {
    return expire_millis == 0 ? 0 : ToUnixMillis(expire_millis, clock().offset_millis());
  }
  absl::Status Value(const RecordView& record, std::string& value);

  // The error for an object that makes no sense; null if it is not known which.
  absl::Status Doubt(ObjectId id);
  // Asks for an audit if `status` is kDataLoss, and returns it.
  absl::Status Suspect(absl::Status status);

 private:
  [[nodiscard]] bool IsUnchanged(ObjectId id) const {
    return since_ == ObjectLocks::kAnyTime || store_.locks().IsUnchanged(id, since_);
  }
  [[nodiscard]] bool has_repairs() const {
    return progress_ != nullptr && !progress_->repairs.empty();
  }
  [[nodiscard]] bool IsInTransaction(ObjectId id) const;
  // Has a disk begin to fetch the object. A brief reader must not, since even asking can wait: it
  // gets false if the object is not cached.
  bool CallUp(ObjectId id) const { return !store_.on_disk() || CallUpFromDisk(id); }
  bool CallUpFromDisk(ObjectId id) const;
  [[nodiscard]] bool fetches() const {
    return store_.on_disk() && (progress_ == nullptr || !progress_->is_brief);
  }
  absl::StatusOr<ObjectView> FetchUnchecked(ObjectId id, ReadBuffer& buffer);
  // Returns how many pieces an earlier try has left, which are then in `value`.
  size_t ResumeValue(const RecordView& record, std::string& value, int& restarts);
  absl::Status AppendPiece(const RecordView& record, size_t index, std::string& value);

  // Null unless the cache has the node as this reader sees it.
  [[nodiscard]] const CachedNode* Cached(ObjectId id, std::optional<int> level) const;
  void AddToCache(ObjectId id);

  void LookAheadInTree(std::span<Hint* const> hints);
  // These take nodes of `level` to the child for each key, or to kNull at an obstacle.
  ObjectId ChildOf(ObjectId id, int level, std::string_view key);
  void StepAllDown(std::span<Hint* const> hints, int level, std::span<ObjectId> ids);

  Committed& store_;
  Pool& pool_;
  ReadBuffers& buffers_;
  ObjectLocks::Time since_ = ObjectLocks::kAnyTime;
  Verification verification_ = Verification::kEveryAccess;
  // A writer's reader has the first two, and any other the rest.
  Transaction* transaction_ = nullptr;
  const Claims* claims_ = nullptr;
  const Doubts* doubts_ = nullptr;  // of its moment
  ReadProgress* progress_ = nullptr;
  bool slices_ = false;

  Obstacle obstacle_;
  bool auditing_ = false;
  uint32_t hits_ = 0;
  uint32_t misses_ = 0;
};

}  // namespace pangolin::kv
