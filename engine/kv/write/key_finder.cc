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

absl::StatusOr<Old> KeyFinder::Find(const Hint& hint) {
  located_ = false;
  PGL_ASSIGN_OR_RETURN(const std::optional<KeyRecord> found, FindByHint(hint));
  absl::StatusOr<Old> old = found ? Old{found->link, found->record} : FindInTree(hint);
  if (old.ok() && old->record && old->record->header.piece_count > kMaxParallelPieces &&
      !space_.is_serial()) {
    return space_.reader().Stumble(Obstacle::Kind::kSerial);
  }
  return old;
}

// A wrong guess leaves a claim and a micro-buffer that nothing needs, which does no harm.
absl::StatusOr<std::optional<KeyRecord>> KeyFinder::FindByHint(const Hint& hint) {
  Reader& reader = space_.reader();
  if (hint.kind == Kind::kDelete) return std::nullopt;
  if (!reader.MayFollow(hint)) return reader.Confirm(hint, std::nullopt);
  const bool is_put = hint.kind == Kind::kPut;
  PGL_RETURN_IF_ERROR(space_.Claim(hint.record, is_put ? Purpose::kChange : Purpose::kRead));
  return is_put ? reader.Confirm(hint, space_.TryOpenClaimed(hint.record)) : reader.Follow(hint);
}

absl::StatusOr<Old> KeyFinder::FindInTree(const Hint& hint) {
  const Kind kind = hint.kind;
  PGL_ASSIGN_OR_RETURN(const Link link, tree_.Locate(hint.key));
  located_ = true;
  if (link) {
    if (kind != Kind::kDelete) space_.reader().Remember(hint, link.id());
    return ClaimRecord(hint.key, link, kind);
  }
  PGL_RETURN_IF_ERROR(tree_.ClaimHere(Purpose::kRead));
  Old old{.loss = space_.doubts().ConfirmAbsent(hint.key)};
  if (!old.loss.ok() && space_.doubts().rebuilding.Contains(hint.key)) return old.loss;
  return old;
}

absl::StatusOr<Old> KeyFinder::ClaimRecord(std::string_view key, Link link, Kind kind) {
  if (kind != Kind::kPut) PGL_RETURN_IF_ERROR(space_.Claim(link.id(), Purpose::kRead));
  const absl::StatusOr<ObjectView> object = kind == Kind::kPut
                                                ? OpenObject(space_, link.id())
                                                : space_.reader().Fetch(link.id(), buffer_);
  Old old{.link = link};
  if (IsLostOrUnreadable(object.status())) {
    old.loss = object.status();
    return old;
  }
  if (!absl::IsNotFound(object.status())) PGL_RETURN_IF_ERROR(object.status());
  if (object.ok() && object->type == kRecordType) old.record = RecordView::Parse(object->bytes);
  // A link that leads astray must wait for the audit. The key's real record may be live elsewhere,
  // and would outlast a delete.
  if (!old.record || old.record->key != key) return space_.reader().Doubt(link.id());
  return old;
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
