#include "engine/kv/write/drafts.h"

#include "engine/base/status.h"
#include "engine/base/unreadable.h"

namespace pangolin::kv {
namespace {

void Push(Workspace& space, ObjectId id, MutableBytes draft) {
  auto header = LoadAs<RecordHeader>(draft.data());
  header.expire_unix_millis = space.transaction.anchor(kDraftsAnchor);
  StoreAs(draft.data(), header);
  space.transaction.SetAnchor(kDraftsAnchor, static_cast<uint64_t>(id));
}

absl::Status FreeSomeOfFirstDraft(Workspace& space) {
  Transaction& transaction = space.transaction;
  const ObjectId id{transaction.anchor(kDraftsAnchor)};
  const absl::StatusOr<MutableBytes> bytes = transaction.Open(id);
  const bool unreadable = IsUnreadable(bytes.status());
  if (absl::IsUnavailable(bytes.status()) && !unreadable) return bytes.status();
  std::optional<RecordView> draft;
  if (transaction.Peek(id).value_or(ObjectView()).type == kDraftType) {
    draft = RecordView::Parse(*bytes);
  }
  if (!draft) {
    // The rest of the list is left to a sweep, and so is this draft if it may be read again.
    transaction.SetAnchor(kDraftsAnchor, 0);
    space.AddToAnchor(kSweepAnchor, 1);
    return bytes.ok() || unreadable ? absl::OkStatus() : FreeIfThere(space, id);
  }
  std::vector<ObjectId> pieces(draft->header.piece_count);
  for (size_t index = 0; index < pieces.size(); ++index) pieces[index] = draft->piece(index);
  bool freed_any = false;
  for (size_t index = 0; index < pieces.size(); ++index) {
    if (pieces[index] == ObjectId::kNull || pieces[index] == id) continue;
    if (freed_any && !transaction.HasLogRoom()) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(FreeIfThere(space, pieces[index]));
    SetPiece(*bytes, index, ObjectId::kNull);
    freed_any = true;
  }
  transaction.SetAnchor(kDraftsAnchor, draft->header.expire_unix_millis);
  return transaction.Free(id);
}

}  // namespace

absl::StatusOr<ObjectId> BeginDraft(Workspace& space, const ValueLayout& layout) {
  PGL_ASSIGN_OR_RETURN(const NewObject draft,
                       space.transaction.Allocate(layout.record_bytes(), kDraftType));
  layout.WriteRecord(draft.bytes, 0, 0);
  Push(space, draft.id, draft.bytes);
  return draft.id;
}

absl::StatusOr<size_t> AddPieces(Workspace& space, ObjectId record, const ValueLayout& layout,
                                 size_t next, bool all) {
  Transaction& transaction = space.transaction;
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, transaction.Open(record));
  do {
    PGL_ASSIGN_OR_RETURN(const NewObject piece,
                         transaction.Allocate(layout.piece_bytes(next), kPieceType));
    layout.WritePiece(next, piece.bytes);
    SetPiece(bytes, next, piece.id);
  } while (++next < layout.piece_count() && (all || transaction.HasLogRoom()));
  return next;
}

absl::Status Discard(Workspace& space, ObjectId record) {
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space.transaction.Open(record));
  PGL_RETURN_IF_ERROR(space.transaction.Reshape(record, bytes.size(), kDraftType).status());
  Push(space, record, bytes);
  return absl::OkStatus();
}

absl::Status FreeIfThere(Workspace& space, ObjectId id) {
  const absl::Status status = space.transaction.Free(id);
  return absl::IsNotFound(status) || absl::IsDataLoss(status) ? absl::OkStatus() : status;
}

absl::Status FreeDrafts(Workspace& space) {
  for (uint64_t first = 0; (first = space.transaction.anchor(kDraftsAnchor)) != 0;) {
    if (first == space.first_kept_draft) break;
    if (absl::Status status = FreeSomeOfFirstDraft(space); !status.ok()) {
      space.Abort();
      return status;
    }
    PGL_RETURN_IF_ERROR(space.Commit());
  }
  return absl::OkStatus();
}

}  // namespace pangolin::kv
