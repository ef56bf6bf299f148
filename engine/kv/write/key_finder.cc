#include "engine/kv/write/key_finder.h"

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

using Kind = Operation::Kind;
using Purpose = Claims::Purpose;

// Others would wait too long for a commit that copies or frees more, and it may need a draft.
constexpr size_t kMaxParallelPieces = 4;

absl::StatusOr<ObjectView> OpenObject(Workspace& space, ObjectId id) {
  PGL_RETURN_IF_ERROR(space.Open(id).status());
  return space.Peek(id).value_or(ObjectView());
}

}  // namespace

absl::Status KeyFinder::Find(const Hint& hint, Old& old) {
  located_ = false;
  old.record = FindByHint(hint);
  if (old.record) {
    old.link = LinkTo(hint.record, *old.record);
  } else {
    PGL_RETURN_IF_ERROR(FindInTree(hint, old));
  }
  const bool is_large = old.record && old.record->header.piece_count > kMaxParallelPieces;
  if (is_large && !space_.is_serial()) return space_.reader().Stumble(Obstacle::Kind::kSerial);
  return absl::OkStatus();
}

// A wrong guess leaves a claim and a micro-buffer that nothing needs, which does no harm.
std::optional<RecordView> KeyFinder::FindByHint(const Hint& hint) {
  Reader& reader = space_.reader();
  if (hint.NeedsLeaf()) return std::nullopt;
  if (!reader.MayFollow(hint)) return reader.Confirm(hint, std::nullopt);
  const bool is_put = hint.kind == Kind::kPut;
  if (!space_.Claim(hint.record, is_put ? Purpose::kChange : Purpose::kRead).ok()) {
    return std::nullopt;
  }
  return is_put ? reader.Confirm(hint, space_.TryOpenClaimed(hint.record)) : reader.Follow(hint);
}

absl::Status KeyFinder::FindInTree(const Hint& hint, Old& old) {
  if (space_.reader().stumbled()) return space_.reader().Stumble(Obstacle::Kind::kChange);
  PGL_ASSIGN_OR_RETURN(old.link, tree_.Locate(hint.key));
  located_ = true;
  if (old.link) return ClaimRecord(hint, old);
  PGL_RETURN_IF_ERROR(tree_.ClaimHere(Purpose::kRead));
  old.loss = space_.doubts().ConfirmAbsent(hint.key);
  if (!old.loss.ok() && space_.doubts().rebuilding.Contains(hint.key)) return old.loss;
  return absl::OkStatus();
}

absl::Status KeyFinder::ClaimRecord(const Hint& hint, Old& old) {
  const ObjectId id = old.link.id();
  const bool is_put = hint.kind == Kind::kPut;
  if (!is_put) PGL_RETURN_IF_ERROR(space_.Claim(id, Purpose::kRead));
  const absl::StatusOr<ObjectView> object =
      is_put ? OpenObject(space_, id) : space_.reader().Fetch(id, buffer_);
  if (IsLostOrUnreadable(object.status())) {
    old.loss = object.status();
    return absl::OkStatus();
  }
  if (!absl::IsNotFound(object.status())) PGL_RETURN_IF_ERROR(object.status());
  if (object.ok() && object->type == kRecordType) old.record = RecordView::Parse(object->bytes);
  // A link that leads astray must wait for the audit. The key's real record may be live elsewhere,
  // and would outlast a delete.
  if (!old.record || old.record->key != hint.key) return space_.reader().Doubt(id);
  if (!hint.NeedsLeaf()) space_.reader().Remember(hint, id);
  return absl::OkStatus();
}

absl::Status KeyFinder::ClaimLeaf(std::string_view key, const Old& old) {
  if (!located_) {
    PGL_ASSIGN_OR_RETURN(const Link link, tree_.Locate(key));
    if (link.id() != old.link.id()) return space_.reader().Doubt(old.link.id());
    located_ = true;
  }
  return tree_.ClaimHere(Purpose::kChange);
}

}  // namespace pangolin::kv
