#include "engine/kv/write/mutator.h"

#include <algorithm>

#include "engine/base/status.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {
namespace {

// A value with more is freed after the commit that drops it, as a draft.
constexpr size_t kMaxPiecesFreedAtOnce = 64;

uint64_t VersionAt(const std::optional<RecordView>& record, uint64_t now_millis) {
  return record && !record->IsExpiredAt(now_millis) ? record->header.version : 0;
}

absl::StatusOr<ObjectView> OpenObject(Transaction& transaction, ObjectId id) {
  PGL_RETURN_IF_ERROR(transaction.Open(id).status());
  return transaction.Peek(id).value_or(ObjectView());
}

uint64_t ExpiryFor(uint64_t ttl_millis, uint64_t now_millis) {
  return ttl_millis == 0 ? 0 : now_millis + std::min(ttl_millis, kNever - now_millis);
}

}  // namespace

absl::Status Mutator::Run(const Request& request, const Options& options) {
  changed_ = false;
  PGL_RETURN_IF_ERROR(request.Wanted());
  // What a failed commit wrote may yet turn up, so no condition of a write can be judged.
  if (absl::Status writable = space_.pool.Writable(); !writable.ok() && request.Writes()) {
    return writable;
  }
  for (size_t index = 0; index < request.count; ++index) {
    const Operation::Kind kind = request.operations()[index].kind;
    if (kind == Operation::Kind::kPut) {
      PGL_RETURN_IF_ERROR(Put(request, index, options));
    } else if (kind == Operation::Kind::kDelete) {
      PGL_RETURN_IF_ERROR(Delete(request, index, options));
    } else {
      PGL_RETURN_IF_ERROR(RunRead(space_.reader, request, index, options.link, options.now_millis));
    }
    if (request.count > 1 && space_.transaction.memory_bytes() > max_transaction_bytes_) {
      changed_ = true;  // even if it has only opened records, their buffers must go
      return TooLargeForMemory(max_transaction_bytes_);
    }
  }
  if (request.Writes()) space_.SaveTime(options.now_millis);
  return absl::OkStatus();
}

absl::StatusOr<Mutator::Old> Mutator::FindOld(std::string_view key, std::optional<Link> link,
                                              bool open) {
  if (!link) {
    PGL_ASSIGN_OR_RETURN(link, space_.reader.Find(key));
  }
  Old old{.link = *link};
  if (!old.link) {
    old.loss = space_.doubts().ConfirmAbsent(key);
    if (!old.loss.ok() && space_.doubts().rebuilding.Contains(key)) return old.loss;
    return old;
  }
  const absl::StatusOr<ObjectView> object = open ? OpenObject(space_.transaction, old.link.id())
                                                 : space_.reader.Fetch(old.link.id(), buffer_);
  if (IsLostOrUnreadable(object.status())) {
    old.loss = object.status();
    return old;
  }
  if (!absl::IsNotFound(object.status())) PGL_RETURN_IF_ERROR(object.status());
  if (object.ok() && object->type == kRecordType) old.record = RecordView::Parse(object->bytes);
  // A link that leads astray must wait for the audit. The key's real record may be live elsewhere,
  // and would outlast a delete.
  if (!old.record || old.record->key != key) return space_.reader.Doubt(old.link.id());
  old.record_bytes = object->bytes.size();
  return old;
}

absl::Status Mutator::Put(const Request& request, size_t index, const Options& options) {
  const Operation& operation = request.operations()[index];
  PGL_ASSIGN_OR_RETURN(const Old old, FindOld(operation.key, options.link, true));
  if (operation.expected_version) {
    PGL_RETURN_IF_ERROR(old.loss);
    PGL_RETURN_IF_ERROR(CheckVersion(operation, VersionAt(old.record, options.now_millis)));
  }
  const uint64_t last_version = space_.transaction.anchor(kVersionAnchor);
  Stamp stamp{last_version + 1, ExpiryFor(operation.ttl_millis, options.now_millis)};
  if (request.stamp != nullptr) {
    stamp = *request.stamp;
    if (VersionAt(old.record, 0) > stamp.version) return absl::AbortedError("a newer one is there");
  }

  changed_ = true;
  Preserve(operation.key, old);
  PGL_RETURN_IF_ERROR(Unschedule(old));
  const ValueLayout layout(operation.key, operation.value);
  const ObjectId draft = options.drafts.empty() ? ObjectId::kNull : options.drafts[index];
  PGL_ASSIGN_OR_RETURN(const ObjectId id, draft != ObjectId::kNull
                                              ? AdoptDraft(draft, stamp)
                                              : WriteRecord(layout, old, stamp, options.squeeze));
  if (id != old.link.id()) PGL_RETURN_IF_ERROR(Drop(old));
  const Link link(id, stamp.expire_unix_millis != 0, layout.piece_count() > 0);
  if (link.expires() && request.stamp != nullptr) {
    // A copy's records come first. Their entries take what room is left afterwards.
    space_.expiry.NoteGap(stamp.expire_unix_millis);
  } else if (link.expires()) {
    expiring_work_ += 1 + layout.piece_count();
    PGL_RETURN_IF_ERROR(
        space_.expiry.Set({stamp.expire_unix_millis, stamp.version}, id, !options.squeeze));
  }
  PGL_RETURN_IF_ERROR(Relink(operation.key, old.link, link));
  space_.transaction.SetAnchor(kVersionAnchor, std::max(last_version, stamp.version));
  request.results()[index].version = stamp.version;
  return absl::OkStatus();
}

absl::StatusOr<ObjectId> Mutator::WriteRecord(const ValueLayout& layout, const Old& old,
                                              Stamp stamp, bool squeeze) {
  Transaction& transaction = space_.transaction;
  const size_t size = layout.record_bytes();
  NewObject record;
  // Overwriting in place changes neither the index nor the allocator.
  if (old.record && old.record->header.piece_count <= kMaxPiecesFreedAtOnce &&
      (size == old.record_bytes || Pool::CapacityFor(size) == Pool::CapacityFor(old.record_bytes) ||
       (squeeze && size < old.record_bytes))) {
    PGL_RETURN_IF_ERROR(FreePieces(old));
    record.id = old.link.id();
    PGL_ASSIGN_OR_RETURN(record.bytes, transaction.Reshape(record.id, size, kRecordType));
  } else {
    PGL_ASSIGN_OR_RETURN(record, transaction.Allocate(size, kRecordType));
  }
  layout.WriteRecord(record.bytes, stamp.version, stamp.expire_unix_millis);
  if (layout.piece_count() > 0) {
    PGL_RETURN_IF_ERROR(AddPieces(space_, record.id, layout, 0, true).status());
  }
  return record.id;
}

absl::StatusOr<ObjectId> Mutator::AdoptDraft(ObjectId draft, Stamp stamp) {
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space_.transaction.Open(draft));
  auto header = LoadAs<RecordHeader>(bytes.data());
  header.version = stamp.version;
  header.expire_unix_millis = stamp.expire_unix_millis;
  StoreAs(bytes.data(), header);
  PGL_RETURN_IF_ERROR(space_.transaction.Reshape(draft, bytes.size(), kRecordType).status());
  return draft;
}

absl::Status Mutator::Delete(const Request& request, size_t index, const Options& options) {
  const Operation& operation = request.operations()[index];
  PGL_ASSIGN_OR_RETURN(const Old old, FindOld(operation.key, options.link, false));
  const uint64_t version = VersionAt(old.record, options.now_millis);
  if (operation.expected_version) {
    PGL_RETURN_IF_ERROR(old.loss);
    PGL_RETURN_IF_ERROR(CheckVersion(operation, version));
  }
  if (!old.link) return old.loss;
  changed_ = true;
  Preserve(operation.key, old);
  PGL_RETURN_IF_ERROR(Unschedule(old));
  PGL_RETURN_IF_ERROR(Drop(old));
  PGL_RETURN_IF_ERROR(Relink(operation.key, old.link, Link()));
  request.results()[index].found = version != 0 || !old.loss.ok();
  return absl::OkStatus();
}

absl::StatusOr<bool> Mutator::RemoveExpired(ObjectId id, const RecordView& record) {
  const Old old{.link = space_.tree.Locate(record.key).value_or(Link()), .record = record};
  if (old.link.id() != id) return false;
  Preserve(record.key, old);
  Count(record.key, old.link, Link());
  PGL_RETURN_IF_ERROR(space_.tree.RemoveHere(1));
  PGL_RETURN_IF_ERROR(Drop(old));
  return true;
}

absl::Status Mutator::Unschedule(const Old& old) {
  if (!old.record || old.record->header.expire_unix_millis == 0) return absl::OkStatus();
  return space_.expiry.Remove(ExpiryKey(old.record->header));
}

absl::Status Mutator::FreePieces(const Old& old) {
  for (size_t index = 0; old.record && index < old.record->header.piece_count; ++index) {
    const ObjectId piece = old.record->piece(index);
    if (piece == old.link.id()) return Inconsistent(piece);
    PGL_RETURN_IF_ERROR(FreeIfThere(space_, piece));
  }
  return absl::OkStatus();
}

absl::Status Mutator::Drop(const Old& old) {
  if (!old.link) return absl::OkStatus();
  if (!old.record) {
    // A sweep frees what it cut off, and the lost slots that were kept for its sake.
    if (old.link.has_pieces() || space_.transaction.anchor(kSweepAnchor) != 0)
      space_.AddToAnchor(kSweepAnchor, 1);
  } else if (old.record->header.piece_count > kMaxPiecesFreedAtOnce) {
    return Discard(space_, old.link.id());
  }
  PGL_RETURN_IF_ERROR(FreePieces(old));
  return FreeIfThere(space_, old.link.id());
}

void Mutator::Count(std::string_view key, Link from, Link to) {
  const Tally::Counts change = Tally::Counts::Between(from, to);
  if (change.keys != 0) space_.AddToAnchor(kKeyCountAnchor, change.keys);
  if (change.expiring != 0) space_.AddToAnchor(kExpiringCountAnchor, change.expiring);
  space_.tally.Note(key, change);
}

absl::Status Mutator::Relink(std::string_view key, Link from, Link to) {
  if (from == to) return absl::OkStatus();
  Count(key, from, to);
  return to ? space_.tree.Set(key, to) : space_.tree.Remove(key);
}

}  // namespace pangolin::kv
