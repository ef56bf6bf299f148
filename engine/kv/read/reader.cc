#include "engine/kv/read/reader.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/pool/pool_impl.h"
#include "engine/tx/transaction_impl.h"
#include "engine/tx/verified_read.h"

namespace pangolin::kv {

namespace {

absl::Status KnownDamage(const Pool& pool, ObjectId id, ReadBuffer& buffer) {
  const FaultLedger& ledger = pool.impl().engine->volume.ledger;
  const auto offset = static_cast<uint64_t>(id);
  if (!ledger.any_suspect()) return absl::OkStatus();
  if (ledger.IsWaiting(offset))
    return UnreadableError(absl::StrCat("the object at offset ", offset));
  if (!ledger.IsBeyondRepair(offset) || pool.TryRead(id, buffer)) return absl::OkStatus();
  return absl::DataLossError(
      absl::StrCat("the object at offset ", offset, " is damaged beyond repair"));
}

}  // namespace

absl::Status Inconsistent(ObjectId id) {
  if (id == ObjectId::kNull)
    return absl::DataLossError("the store's objects contradict each other");
  return absl::DataLossError(absl::StrCat("the object at offset ", static_cast<uint64_t>(id),
                                          " is not what the index says it is"));
}

bool IsLostOrUnreadable(const absl::Status& status) {
  return absl::IsDataLoss(status) || IsUnreadable(status);
}

absl::Status AsStoreError(const absl::Status& status) {
  return absl::IsNotFound(status) ? absl::DataLossError(status.message()) : status;
}

// Once anything has needed repair, a weaker policy must not hide the next thing.
Reader::Reader(Committed& store, ReadBuffers& buffers, ObjectLocks::Time since,
               ReadProgress& progress)
    : store_(store),
      pool_(store.pool()),
      buffers_(buffers),
      since_(since),
      verification_(progress.repairs.empty() ? pool_.verification() : Verification::kEveryAccess),
      doubts_(&store.doubts()),
      progress_(&progress),
      slices_(true) {}

Reader::Reader(Committed& store, ReadBuffers& buffers, Transaction& transaction,
               const Claims& claims)
    : store_(store),
      pool_(store.pool()),
      buffers_(buffers),
      transaction_(&transaction),
      claims_(&claims) {}

void Reader::End() {
  auditing_ = false;
  if (hits_ + misses_ > 0) store_.CountLookups(std::exchange(hits_, 0), std::exchange(misses_, 0));
}

absl::Status Reader::Stumble(Obstacle::Kind kind, ObjectId id) {
  static const absl::Status& stumbled =
      *new absl::Status(absl::InternalError("a read was cut short"));
  if (!obstacle_) obstacle_ = {kind, id};
  return stumbled;
}

// Bytes that were not verified may only be in need of repair.
absl::Status Reader::Doubt(ObjectId id) {
  if (verification_ == Verification::kEveryAccess) return Suspect(Inconsistent(id));
  return Stumble(Obstacle::Kind::kDamage, id);
}

absl::Status Reader::Suspect(absl::Status status) {
  if (absl::IsDataLoss(status)) store_.SuspectIndex();
  return status;
}

bool Reader::IsInTransaction(ObjectId id) const {
  return transaction_ != nullptr && transaction_->impl().Touches(id);
}

bool Reader::CallUpFromDisk(ObjectId id) const {
  const Volume& volume = pool_.impl().engine->volume;
  const std::optional<Slot> slot = LocateSlot(volume, id);
  if (!slot) return true;
  if (!fetches()) return volume.media.IsCached(slot->range);
  // A bad sector can take seconds to fail, and would be asked for twice.
  if (!volume.ledger.any_unreadable()) volume.media.Fetch(slot->range);
  return true;
}

absl::StatusOr<ObjectId> Reader::Root(Tree tree) {
  const Link root(transaction_ != nullptr ? transaction_->anchor(tree.anchor)
                                          : pool_.anchor(tree.anchor));
  const ObjectId anchor = IdOfAnchor(tree.anchor);
  if (!IsUnchanged(anchor)) return Stumble(Obstacle::Kind::kChange, anchor);
  return root.id();
}

absl::StatusOr<ObjectView> Reader::Object(ObjectId id, ReadBuffer& buffer) {
  absl::StatusOr<ObjectView> object = Fetch(id, buffer);
  if (!object.ok()) object = AsStoreError(object.status());
  return object;
}

absl::StatusOr<ObjectView> Reader::FetchUnchecked(ObjectId id, ReadBuffer& buffer) {
  if (auditing_) PGL_RETURN_IF_ERROR(KnownDamage(pool_, id, buffer));
  if (!CallUp(id)) return Stumble(Obstacle::Kind::kCold, id);
  if (transaction_ != nullptr && (since_ == ObjectLocks::kAnyTime || IsInTransaction(id))) {
    return transaction_->Read(id, buffer);
  }
  if (has_repairs()) {
    const auto found = progress_->repairs.find(id);
    if (found != progress_->repairs.end() && store_.locks().IsUnchanged(id, found->second.time)) {
      return found->second.object;
    }
  }
  store_.locks().Prefetch(id);
  if (const std::optional<ObjectView> object = pool_.TryRead(id, buffer, verification_)) {
    return *object;
  }
  if (claims_ != nullptr && claims_->Holds(id)) return transaction_->Read(id, buffer);
  return Stumble(IsUnchanged(id) ? Obstacle::Kind::kDamage : Obstacle::Kind::kChange, id);
}

absl::StatusOr<ObjectView> Reader::Fetch(ObjectId id, ReadBuffer& buffer) {
  absl::StatusOr<ObjectView> object = FetchUnchecked(id, buffer);
  if (!IsUnchanged(id) && !IsInTransaction(id)) object = Stumble(Obstacle::Kind::kChange, id);
  return object;
}

absl::StatusOr<NodeView> Reader::Node(ObjectId id, std::optional<int> level, bool skip_cache) {
  if (const CachedNode* cached = skip_cache ? nullptr : Cached(id, level)) return cached->view();
  const absl::StatusOr<ObjectView> object = Object(id, buffers_.node);
  if (!object.ok()) return Suspect(object.status());
  const std::optional<NodeView> node = NodeView::Parse(*object);
  // Levels that only go down also rule out a cycle.
  if (!node || (level && node->level() != *level)) return Doubt(id);
  if (cache().HasRoomFor(node->level())) AddToCache(id);
  return *node;
}

const CachedNode* Reader::Cached(ObjectId id, std::optional<int> level) const {
  const CachedNode* cached = level == 0 ? nullptr : cache().Find(id);
  if (cached == nullptr || level.value_or(cached->view().level()) != cached->view().level() ||
      !IsUnchanged(id) || IsInTransaction(id)) {
    return nullptr;
  }
  return cached;
}

// The cache holds only what is verified and committed, so the node is read once more.
void Reader::AddToCache(ObjectId id) {
  if (IsInTransaction(id) || cache().Find(id) != nullptr) return;
  ReadBuffer buffer;
  if (const std::optional<ObjectView> object = pool_.TryRead(id, buffer)) {
    store_.nodes().Add(CachedNode::Make(id, *object), [&] { return IsUnchanged(id); });
  }
}

absl::Status Reader::Descend(std::string_view key, Path& path, Tree tree) {
  path.depth = 0;
  path.found = Link();
  path.rightmost = true;
  PGL_ASSIGN_OR_RETURN(ObjectId id, Root(tree));
  if (id == ObjectId::kNull) return absl::OkStatus();
  for (std::optional<int> level;;) {
    if (const CachedNode* cached = Cached(id, level)) {
      const size_t index = cached->ChildFor(key);
      path.turns[path.depth++] = {id, index};
      path.rightmost &= index + 1 == cached->view().count();
      id = cached->child(index);
      level = cached->view().level() - 1;
      continue;
    }
    PGL_ASSIGN_OR_RETURN(const NodeView node, Node(id, level));
    const size_t index = node.level() == 0 ? node.LowerBound(key) : node.ChildFor(key);
    path.turns[path.depth++] = {id, index};
    if (node.level() == 0) {
      path.rightmost &= index == node.count();
      if (index < node.count() && node.key(index) == key) path.found = node.link(index);
      return absl::OkStatus();
    }
    path.rightmost &= index + 1 == node.count();
    id = node.link(index).id();
    level = node.level() - 1;
  }
}

absl::StatusOr<Link> Reader::Find(std::string_view key, Tree tree) {
  Path path;
  PGL_RETURN_IF_ERROR(Descend(key, path, tree));
  return path.found;
}

absl::Status Reader::Seek(std::optional<std::string_view> key, bool before, LeafSpan& span,
                          bool skip_cache, Tree tree) {
  span = {};
  PGL_ASSIGN_OR_RETURN(ObjectId id, Root(tree));
  if (id == ObjectId::kNull) return absl::OkStatus();
  for (std::optional<int> level;;) {
    PGL_ASSIGN_OR_RETURN(const NodeView node, Node(id, level, skip_cache));
    if (node.level() == 0) {
      span.leaf = node;
      return absl::OkStatus();
    }
    size_t index = node.count() - 1;
    if (key) index = before ? node.LowerBound(*key, 1) - 1 : node.ChildFor(*key);
    if (index > 0) span.lower = node.key(index);
    if (index + 1 < node.count()) span.upper = node.key(index + 1);
    id = node.link(index).id();
    level = node.level() - 1;
  }
}

}  // namespace pangolin::kv
