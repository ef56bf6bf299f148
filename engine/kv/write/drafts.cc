#include "engine/kv/write/drafts.h"

#include "engine/base/status.h"
#include "engine/base/unreadable.h"

namespace pangolin::kv {
namespace {

void Push(Workspace& space, ObjectId id, MutableBytes draft) {
  auto header = LoadAs<RecordHeader>(draft.data());
  header.expire_unix_millis = space.anchor(kDraftsAnchor);
  StoreAs(draft.data(), header);
  space.SetAnchor(kDraftsAnchor, static_cast<uint64_t>(id));
}

absl::Status FreeSomeOfFirstDraft(Workspace& space, size_t most_pieces) {
  const ObjectId id{space.anchor(kDraftsAnchor)};
  const absl::StatusOr<MutableBytes> bytes = space.Open(id);
  const bool unreadable = IsUnreadable(bytes.status());
  if (space.reader().stumbled() || (absl::IsUnavailable(bytes.status()) && !unreadable)) {
    return bytes.status();
  }
  std::optional<RecordView> draft;
  if (space.Peek(id).value_or(ObjectView()).type == kDraftType) {
    draft = RecordView::Parse(*bytes);
  }
  if (!draft) {
    // The rest of the list is left to a sweep, and so is this draft if it may be read again.
    space.SetAnchor(kDraftsAnchor, 0);
    space.AddToAnchor(kSweepAnchor, 1);
    return bytes.ok() || unreadable ? absl::OkStatus() : FreeIfThere(space, id);
  }
  std::vector<ObjectId> pieces(draft->header.piece_count);
  for (size_t index = 0; index < pieces.size(); ++index) pieces[index] = draft->piece(index);
  size_t freed = 0;
  for (size_t index = 0; index < pieces.size(); ++index) {
    if (pieces[index] == ObjectId::kNull || pieces[index] == id) continue;
    if (freed == most_pieces || (freed > 0 && !space.HasLogRoom())) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(FreeIfThere(space, pieces[index]));
    SetPiece(*bytes, index, ObjectId::kNull);
    ++freed;
  }
  space.SetAnchor(kDraftsAnchor, draft->header.expire_unix_millis);
  return space.Free(id);
}

}  // namespace

absl::StatusOr<ObjectId> BeginDraft(Workspace& space, const ValueLayout& layout) {
  PGL_ASSIGN_OR_RETURN(const NewObject draft, space.Allocate(layout.record_bytes(), kDraftType));
  layout.WriteRecord(draft.bytes, 0, 0);
  Push(space, draft.id, draft.bytes);
  return draft.id;
}

absl::Status AddPieces(Workspace& space, ObjectId record, const ValueLayout& layout, size_t first,
                       size_t end) {
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space.Open(record));
  for (size_t index = first; index < end; ++index) {
    PGL_ASSIGN_OR_RETURN(const NewObject piece,
                         space.Allocate(layout.piece_bytes(index), kPieceType));
    layout.WritePiece(index, piece.bytes);
    SetPiece(bytes, index, piece.id);
  }
  return absl::OkStatus();
}

absl::Status Discard(Workspace& space, ObjectId record) {
  PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space.Open(record));
  PGL_RETURN_IF_ERROR(space.Reshape(record, bytes.size(), kDraftType).status());
  Push(space, record, bytes);
  return absl::OkStatus();
}

absl::Status FreeIfThere(Workspace& space, ObjectId id) {
  const absl::Status status = space.Free(id);
  return absl::IsNotFound(status) || absl::IsDataLoss(status) ? absl::OkStatus() : status;
}

absl::Status FreeDrafts(SerialWorkspace& space, size_t pieces_per_commit) {
  while (space.HasDraftToFree()) {
    if (absl::Status status = FreeSomeOfFirstDraft(space, pieces_per_commit); !status.ok()) {
      space.Abort();
      return status;
    }
    PGL_RETURN_IF_ERROR(space.Commit());
  }
  return absl::OkStatus();
}

}  // namespace pangolin::kv
