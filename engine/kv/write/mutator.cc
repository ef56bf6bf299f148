#include "engine/kv/write/mutator.h"

#include <algorithm>

#include "engine/base/status.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {
namespace {

// A value with more is freed after the commit that drops it, as a draft.
constexpr size_t kMaxPiecesFreedAtOnce = 64;

bool Expires(const Old& old) { return old.record && old.record->header.expire_unix_millis != 0; }

// Overwriting in place changes neither the index nor the allocator.
bool FitsInPlace(const ValueLayout& layout, const Old& old, bool squeeze) {
  if (!old.record || old.record->header.piece_count > kMaxPiecesFreedAtOnce) return false;
  const size_t size = layout.record_bytes();
  const size_t old_size = old.record->size_bytes();
  return size == old_size || Pool::CapacityFor(size) == Pool::CapacityFor(old_size) ||
         (squeeze && size < old_size);
}

}  // namespace

absl::Status Mutator::Run(const Request& request, const Options& options) {
  changed_ = false;
  mirrors_ = request.mirror != nullptr;
  PGL_RETURN_IF_ERROR(request.Wanted());
  uint64_t puts = 0;
  bool writes = false;
  for (const Operation& operation : request.operations()) {
    writes |= IsWrite(operation);
    puts += operation.kind == Operation::Kind::kPut ? 1 : 0;
    if (operation.ttl_millis != 0) start_millis_ = time_.millis();
  }
  // What a failed commit wrote may yet turn up, so no condition of a write can be judged.
  if (writes) PGL_RETURN_IF_ERROR(space_.pool().Writable());
  if (request.mirror != nullptr) return RunMirrored(request, options);
  if (writes && leash_.is_on()) PGL_RETURN_IF_ERROR(CheckLeash(request, options));
  if (request.stamp == nullptr) space_.ReserveVersions(puts, options.likely_puts);
  PGL_RETURN_IF_ERROR(request.count == 1 ? RunOne(request, options) : RunSeveral(request, options));
  if (writes) space_.SaveTime(time_);
  space_.recorder().EndRequest();
  return absl::OkStatus();
}

// The pools of a cluster never fill at quite the same put. One that the primary had taken and no
// other could would hold up the deletes behind it.
absl::Status Mutator::CheckLeash(const Request& request, const Options& options) const {
  PGL_RETURN_IF_ERROR(leash_.Refusal());
  uint64_t bytes = 0;
  for (size_t index = 0; index < request.count; ++index) {
    const Operation& operation = request.operations()[index];
    if (operation.kind != Operation::Kind::kPut) continue;
    const bool is_written =
        !options.drafts.empty() && options.drafts[index].record != ObjectId::kNull;
    bytes += operation.key.size() + (is_written ? 0 : operation.value.size());
  }
  if (bytes == 0 || space_.pool().free_bytes() >= bytes + leash_.spare_bytes()) {
    return absl::OkStatus();
  }
  return absl::ResourceExhaustedError(
      "the pool is full, but for what a cluster keeps free so that every write fits on two nodes");
}

absl::Status Mutator::RunMirrored(const Request& request, const Options& options) {
  std::array<Hint, Reader::kMaxLookAhead> hints;
  for (size_t index = 0; index < request.count; ++index) {
    if (options.hint == nullptr && index % hints.size() == 0) {
      const auto ahead = std::span(hints).first(std::min(hints.size(), request.count - index));
      for (size_t place = 0; place < ahead.size(); ++place) {
        const Operation& operation = request.operations()[index + place];
        ahead[place] = {operation.key, operation.kind};
      }
      space_.reader().LookAhead(ahead);
    }
    const Hint& hint = options.hint != nullptr ? *options.hint : hints[index % hints.size()];
    Old old;
    PGL_RETURN_IF_ERROR(finder_.Find(hint, old));
    PGL_RETURN_IF_ERROR(hint.kind == Operation::Kind::kPut ? Put(request, index, hint, old, options)
                                                           : Remove(hint, old));
  }
  changed_ = true;
  space_.SaveTime(time_);
  return space_.Record(*request.mirror);
}

absl::Status Mutator::RunOne(const Request& request, const Options& options) {
  const Operation& operation = request.operations()[0];
  const Hint hint = options.hint != nullptr
                        ? *options.hint
                        : space_.reader().HintFor(operation.key, operation.kind);
  Old old;
  PGL_RETURN_IF_ERROR(finder_.Find(hint, old));
  PGL_RETURN_IF_ERROR(judge_.JudgeOne(request, 0, old));
  if (operation.kind == Operation::Kind::kPut) return Put(request, 0, hint, old, options);
  if (operation.kind != Operation::Kind::kDelete) return absl::OkStatus();
  return Delete(hint, old, request.results()[0].found);
}

absl::Status Mutator::RunSeveral(const Request& request, const Options& options) {
  PGL_RETURN_IF_ERROR(judge_.JudgeAll(request, space_.ReserveVersions(0, 0), start_millis_));
  for (size_t index = 0; index < request.count; ++index) {
    const Operation& operation = request.operations()[index];
    if (!IsWrite(operation)) continue;
    const Hint hint = space_.reader().HintFor(operation.key, operation.kind);
    Old old;
    PGL_RETURN_IF_ERROR(finder_.Find(hint, old));
    PGL_RETURN_IF_ERROR(operation.kind == Operation::Kind::kPut
                            ? Put(request, index, hint, old, options)
                            : Delete(hint, old, request.results()[index].found));
    if (space_.memory_bytes() > max_transaction_bytes_) {
      changed_ = true;
      return TooLargeForMemory(max_transaction_bytes_);
    }
  }
  return absl::OkStatus();
}

// Keys with one time to live all go to the last leaf of the expiry index, so writers would meet
// there anyway. Claiming all of that tree lets them learn it before they have changed anything.
absl::Status Mutator::BeginChange(std::string_view key, const Old& old, bool relinks,
                                  bool expires) {
  if (expires || Expires(old)) {
    PGL_RETURN_IF_ERROR(space_.Claim(IdOfAnchor(kExpiryAnchor), Claims::Purpose::kChange));
  }
  if (relinks) PGL_RETURN_IF_ERROR(finder_.ClaimLeaf(key, old));
  changed_ = true;
  // A backup is of a primary, where such a change only puts a lost key back as it was.
  if (old.link && !mirrors_) space_.NoteChange(key, old.record);
  return Expires(old) ? expiry_.Remove(ExpiryKey(old.record->header)) : absl::OkStatus();
}

absl::Status Mutator::Put(const Request& request, size_t index, const Hint& hint, const Old& old,
                          const Options& options) {
  const Operation& operation = request.operations()[index];
  const bool is_copy = request.stamp != nullptr && request.mirror == nullptr;
  if (is_copy && old.record && old.record->header.version > request.stamp->version) {
    return absl::AbortedError("a newer one is there");
  }
  const Stamp stamp =
      request.stamp != nullptr
          ? request.stamp[index]
          : Stamp{space_.TakeVersion(), ExpiryFor(operation.ttl_millis, start_millis_)};
  const ValueLayout layout(operation.key, operation.value);
  const ObjectId draft = options.drafts.empty() ? ObjectId::kNull : options.drafts[index].record;
  const bool in_place = draft == ObjectId::kNull && FitsInPlace(layout, old, options.squeeze);
  const bool expires = stamp.expire_unix_millis != 0;
  const bool relinks =
      !in_place || Link(old.link.id(), expires, layout.piece_count() > 0) != old.link;
  PGL_RETURN_IF_ERROR(BeginChange(operation.key, old, relinks, expires));
  if (Recorder& recorder = space_.recorder(); request.mirror == nullptr) {
    if (Expires(old) && old.record->IsExpiredAt(time_.millis())) recorder.NoteExpiry(operation.key);
    recorder.NotePut(operation.key, operation.value, stamp.version, stamp.expire_unix_millis,
                     draft != ObjectId::kNull ? &options.drafts[index].in_history : nullptr);
  }

  PGL_ASSIGN_OR_RETURN(const ObjectId id, draft != ObjectId::kNull
                                              ? AdoptDraft(draft, stamp)
                                              : WriteRecord(layout, old, stamp, in_place));
  if (id != old.link.id()) PGL_RETURN_IF_ERROR(Drop(old));
  if (expires && is_copy) {
    // A copy's records come first. Their entries take what room is left afterwards.
    expiry_.NoteGap(stamp.expire_unix_millis);
  } else if (expires) {
    expiring_work_ += 1 + layout.piece_count();
    PGL_RETURN_IF_ERROR(
        expiry_.Set({stamp.expire_unix_millis, stamp.version}, id, !options.squeeze));
  }
  if (relinks)
    PGL_RETURN_IF_ERROR(Relink(hint, old.link, Link(id, expires, layout.piece_count() > 0)));
  space_.RaiseAnchor(kVersionAnchor, stamp.version);
  request.results()[index].version = stamp.version;
  return absl::OkStatus();
}

absl::StatusOr<ObjectId> Mutator::WriteRecord(const ValueLayout& layout, const Old& old,
                                              Stamp stamp, bool in_place) {
  NewObject record{old.link.id()};
  if (in_place) {
    PGL_RETURN_IF_ERROR(FreePieces(old));
    PGL_ASSIGN_OR_RETURN(record.bytes,
                         space_.Reshape(record.id, layout.record_bytes(), kRecordType));
  } else {
    PGL_ASSIGN_OR_RETURN(record, space_.Allocate(layout.record_bytes(), kRecordType));
  }
  layout.WriteRecord(record.bytes, stamp.version, stamp.expire_unix_millis);
  if (layout.piece_count() > 0) {
    PGL_RETURN_IF_ERROR(AddPieces(space_, record.id, layout, 0, layout.piece_count()));
  }
  return record.id;
}

absl::StatusOr<ObjectId> Mutator::AdoptDraft(ObjectId draft, Stamp stamp) {
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space_.Open(draft));
  auto header = LoadAs<RecordHeader>(bytes.data());
  header.version = stamp.version;
  header.expire_unix_millis = stamp.expire_unix_millis;
  StoreAs(bytes.data(), header);
  PGL_RETURN_IF_ERROR(space_.Reshape(draft, bytes.size(), kRecordType).status());
  return draft;
}

absl::Status Mutator::Delete(const Hint& hint, const Old& old, bool found) {
  if (!old.link) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(Remove(hint, old));
  found ? space_.recorder().NoteDelete(hint.key) : space_.recorder().NoteExpiry(hint.key);
  return absl::OkStatus();
}

absl::Status Mutator::Remove(const Hint& hint, const Old& old) {
  if (!old.link) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(BeginChange(hint.key, old, true, false));
  PGL_RETURN_IF_ERROR(Drop(old));
  return Relink(hint, old.link, Link());
}

absl::StatusOr<bool> Mutator::RemoveExpired(ObjectId id, const RecordView& record) {
  const Old old{.link = reaped_keys_.Locate(record.key).value_or(Link()), .record = record};
  if (old.link.id() != id) return false;
  space_.NoteChange(record.key, old.record);
  space_.recorder().NoteExpiry(record.key);
  space_.recorder().EndRequest();
  space_.store().keys().Set(KeyCache::HashOf(record.key), ObjectId::kNull);
  Count(record.key, old.link, Link());
  PGL_RETURN_IF_ERROR(reaped_keys_.RemoveHere(1));
  PGL_RETURN_IF_ERROR(Drop(old));
  return true;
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
    if (old.link.has_pieces() || space_.anchor(kSweepAnchor) != 0) {
      space_.AddToAnchor(kSweepAnchor, 1);
    }
  } else if (old.record->header.piece_count > kMaxPiecesFreedAtOnce) {
    return Discard(space_, old.link.id());
  }
  PGL_RETURN_IF_ERROR(FreePieces(old));
  return FreeIfThere(space_, old.link.id());
}

void Mutator::Count(std::string_view key, Link from, Link to) {
  const KeyCounts change = KeyCounts::Between(from, to);
  if (change.keys != 0) space_.AddToAnchor(kKeyCountAnchor, change.keys);
  if (change.expiring != 0) space_.AddToAnchor(kExpiringCountAnchor, change.expiring);
  space_.NoteRelink(key, from, to);
}

// The cache learns of it before the commit. If that fails, the guess is merely wrong.
absl::Status Mutator::Relink(const Hint& hint, Link from, Link to) {
  Count(hint.key, from, to);
  space_.reader().Remember(hint, to.id());
  return finder_.SetLink(hint.key, to);
}

}  // namespace pangolin::kv
