#include "engine/kv/write/relocation.h"

#include <string>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/pool/pool_impl.h"

namespace pangolin::kv {
namespace {

// What the index does not lead to stays where it is: drafts, and what lies behind a lost object.
absl::Status Relocate(SerialWorkspace& space, ExpiryIndex& expiry, ObjectId id,
                      ReadBuffer& buffer) {
  const absl::StatusOr<ObjectView> object = space.reader().Object(id, buffer);
  if (!object.ok()) return absl::OkStatus();
  TreeWriter keys(kKeyTree, space);
  if (object->type == kNodeType) return keys.MoveNode(id);
  if (object->type == kExpiryNodeType) return expiry.tree().MoveNode(id);
  const std::string key(KeyOf(*object).value_or(""));
  if (key.empty()) return absl::OkStatus();
  const Link link = space.reader().Find(key).value_or(Link());
  if (!link) return absl::OkStatus();
  if (link.id() == id && object->type == kRecordType) {
    const auto header = LoadAs<RecordHeader>(object->bytes.data());
    PGL_ASSIGN_OR_RETURN(const ObjectId moved, space.Move(id));
    if (header.expire_unix_millis != 0) {
      PGL_RETURN_IF_ERROR(expiry.Set(ExpiryKey(header), moved, false));
    }
    return keys.Set(key, Link(moved, link.expires(), link.has_pieces()));
  }
  const absl::StatusOr<RecordView> record = space.reader().Record(link, key);
  const std::optional<size_t> index = record.ok() ? record->IndexOfPiece(id) : std::nullopt;
  if (!index) return absl::OkStatus();
  PGL_ASSIGN_OR_RETURN(const ObjectId moved, space.Move(id));
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space.Open(link.id()));
  SetPiece(bytes, *index, moved);
  return absl::OkStatus();
}

absl::Status RelocateAll(SerialWorkspace& space, ExpiryIndex& expiry, std::span<const ObjectId> ids,
                         bool squeeze) {
  ReadBuffer buffer;
  for (const ObjectId id : ids) {
    if (squeeze) space.AllowLargerSlots();
    if (const absl::Status status = Relocate(space, expiry, id, buffer); !status.ok()) {
      space.Abort();
      // Slots that are beyond repair count as room, and then turn out not to be.
      return space.pool().Writable();
    }
    if (!space.HasLogRoom()) PGL_RETURN_IF_ERROR(space.Commit());
  }
  return space.Commit();
}

absl::Status PackLevel(SerialWorkspace& space, int level) {
  TreeWriter keys(kKeyTree, space);
  for (std::optional<std::string> from = ""; from;) {
    PGL_ASSIGN_OR_RETURN(const bool took_all, keys.Pack(*from, level));
    if (!space.HasLogRoom()) PGL_RETURN_IF_ERROR(space.Commit());
    if (took_all) continue;
    LeafSpan span;
    PGL_RETURN_IF_ERROR(space.reader().Seek(from, false, span));
    from = span.upper;
  }
  return space.Commit();
}

}  // namespace

absl::StatusOr<uint64_t> Compact(SerialWorkspace& space, ExpiryIndex& expiry,
                                 uint64_t wanted_bytes) {
  absl::StatusOr<uint64_t> gained_bytes = space.pool().Compact(
      wanted_bytes,
      [&](std::span<const ObjectId> ids) { return RelocateAll(space, expiry, ids, false); });
  if (IsUnreadable(gained_bytes.status())) return 0;
  return gained_bytes;
}

absl::StatusOr<bool> Squeeze(SerialWorkspace& space, ExpiryIndex& expiry) {
  return space.pool().impl().EmptySpareRun(
      [&](std::span<const ObjectId> ids) { return RelocateAll(space, expiry, ids, true); });
}

absl::Status PackIndex(SerialWorkspace& space) {
  absl::Status status = PackLevel(space, 0);
  if (status.ok()) status = PackLevel(space, 1);  // those above take next to no room
  space.Abort();
  return status;
}

}  // namespace pangolin::kv
