#include "engine/kv/read/reader.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/pool/pool_impl.h"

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

// Bytes that were not verified may only be in need of repair.
absl::Status Reader::Doubt(ObjectId id) {
  if (transaction_ != nullptr || verification_ == Verification::kEveryAccess) {
    return Suspect(Inconsistent(id));
  }
  stumbled_on_ = id;
  return Inconsistent(id);
}

absl::Status Reader::Suspect(absl::Status status) {
  if (absl::IsDataLoss(status)) shared_.index_suspect = true;
  return status;
}

ObjectId Reader::root(Tree tree) const {
  return Link(transaction_ != nullptr ? transaction_->anchor(tree.anchor)
                                      : pool_.anchor(tree.anchor))
      .id();
}

absl::StatusOr<ObjectView> Reader::Object(ObjectId id, ReadBuffer& buffer) {
  absl::StatusOr<ObjectView> object = Fetch(id, buffer);
  if (!object.ok()) object = AsStoreError(object.status());
  return object;
}

absl::StatusOr<ObjectView> Reader::Fetch(ObjectId id, ReadBuffer& buffer) {
  if (auditing_) PGL_RETURN_IF_ERROR(KnownDamage(pool_, id, buffer));
  if (transaction_ != nullptr) return transaction_->Read(id, buffer);
  if (const std::optional<ObjectView> object = pool_.TryRead(id, buffer, verification_))
    return *object;
  stumbled_on_ = id;
  return absl::InternalError("an object needs repair");
}

absl::StatusOr<NodeView> Reader::Node(ObjectId id, std::optional<int> level, bool skip_cache) {
  std::optional<NodeView> node;
  const CachedNode* cached = level == 0 ? nullptr : shared_.cache.Find(id);
  if (cached != nullptr && !skip_cache && (transaction_ == nullptr || !transaction_->Peek(id))) {
    node = cached->view();
  } else {
    const absl::StatusOr<ObjectView> object = Object(id, buffers_.node);
    if (!object.ok()) return Suspect(object.status());
    node = NodeView::Parse(*object);
    constexpr size_t kMaxUncached = 256;
    if (node && cached == nullptr && shared_.cache.HasRoomFor(node->level()) &&
        buffers_.uncached.size() < kMaxUncached) {
      buffers_.uncached.push_back(id);
    }
  }
  // Levels that only go down also rule out a cycle.
  if (!node || (level && node->level() != *level)) return Doubt(id);
  return *node;
}

const CachedNode* Reader::Cached(ObjectId id, std::optional<int> level) const {
  const CachedNode* cached = level == 0 ? nullptr : shared_.cache.Find(id);
  if (cached == nullptr || level.value_or(cached->view().level()) != cached->view().level() ||
      (transaction_ != nullptr && transaction_->Peek(id))) {
    return nullptr;
  }
  return cached;
}

absl::Status Reader::Descend(std::string_view key, Path& path, Tree tree) {
  path.depth = 0;
  path.found = Link();
  path.rightmost = true;
  ObjectId id = root(tree);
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
  ObjectId id = root(tree);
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

absl::StatusOr<RecordView> Reader::Record(Link link, std::string_view key) {
  const absl::StatusOr<ObjectView> object = Fetch(link.id(), buffers_.record);
  if (!object.ok()) return absl::IsNotFound(object.status()) ? Doubt(link.id()) : object.status();
  const std::optional<RecordView> record = RecordView::Parse(object->bytes);
  if (object->type != kRecordType || !record || record->key != key) return Doubt(link.id());
  return *record;
}

// A write that began before the expiry may be renewing the key, so the answer must wait for it.
absl::StatusOr<bool> Reader::HasExpired(const RecordView& record, uint64_t now_millis) {
  if (!record.IsExpiredAt(now_millis)) return false;
  if (transaction_ != nullptr || record.IsExpiredAt(shared_.write_millis)) return true;
  stumbled_on_ = ObjectId::kNull;
  return absl::InternalError("a write may be renewing the key");
}

absl::Status Reader::Value(const RecordView& record, std::string& value) {
  constexpr size_t kPiecesPerSlice = 32;
  const size_t count = record.header.piece_count;
  size_t first = 0;
  size_t end = count;
  value.clear();
  // Only the first large value of a run is sliced: a pause in a later one would lose it.
  PartialValue* partial = count > kPiecesPerSlice ? std::exchange(partial_, nullptr) : nullptr;
  if (partial != nullptr) {
    if (partial->Continues(record)) {
      value.swap(partial->bytes);
      first = std::exchange(partial->pieces, 0);
    } else {
      ++partial->beginnings;
    }
    if (partial->beginnings <= PartialValue::kMaxBeginnings) {
      end = std::min(count, first + kPiecesPerSlice);
    }
  }
  if (count > 0) {
    value.reserve(std::min<size_t>(record.header.value_bytes, (count + 1) * kMaxSlotObjectBytes));
  }
  for (size_t index = first; index < end; ++index) {
    const absl::StatusOr<ObjectView> object = Fetch(record.piece(index), buffers_.piece);
    if (!object.ok() && !absl::IsNotFound(object.status())) return object.status();
    const std::optional<PieceView> piece = PieceView::Parse(object.value_or(ObjectView()));
    if (!piece || piece->key != record.key || piece->value_offset != value.size()) {
      return Doubt(record.piece(index));
    }
    value.append(piece->part);
  }
  if (end < count) {
    *partial = {record.header.version, end, std::exchange(value, {}), partial->beginnings, true};
    stumbled_on_ = ObjectId::kNull;
    return absl::InternalError("a large value is read in slices");
  }
  value.append(record.tail);
  if (value.size() != record.header.value_bytes) {
    return Doubt(ObjectId::kNull);
  }
  return absl::OkStatus();
}

}  // namespace pangolin::kv
