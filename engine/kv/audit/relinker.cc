#include "engine/kv/audit/relinker.h"

#include <algorithm>
#include <mutex>
#include <utility>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/kv/read/request.h"
#include "engine/kv/write/relocation.h"

namespace pangolin::kv {

absl::Status Relinker::Add(std::string key, ObjectId id) {
  constexpr size_t kMaxGatheredBytes = 32 * kMiB;
  bytes_ += 2 * sizeof(Orphan) + key.size();
  orphans_.push_back({std::move(key), id});
  return bytes_ < kMaxGatheredBytes ? absl::OkStatus() : Flush();
}

absl::Status Relinker::Flush() {
  constexpr size_t kLinksPerCommit = 256;
  std::ranges::sort(orphans_, {}, &Orphan::key);
  for (std::span<const Orphan> rest = orphans_; !rest.empty() && !full_;) {
    PGL_RETURN_IF_ERROR(pass_.Yield());
    SerialWorkspace::LetOthersWrite();
    const std::scoped_lock lock(space_);
    const std::span<const Orphan> some = rest.first(std::min(rest.size(), kLinksPerCommit));
    const absl::StatusOr<size_t> linked = LinkSome(some);
    rest = rest.subspan(linked.value_or(some.size()));
    for (size_t index = 0; !linked.ok() && index < some.size() && !full_; ++index) {
      const absl::Status status = LinkMakingRoom(some[index]);
      full_ = IsPoolFull(status);
      pass_.Obstruct(status);
    }
  }
  orphans_.clear();
  bytes_ = 0;
  return absl::OkStatus();
}

absl::StatusOr<size_t> Relinker::LinkSome(std::span<const Orphan> orphans) {
  size_t done = 0;
  const auto link = [&] {
    do {
      PGL_RETURN_IF_ERROR(LinkOne(orphans[done]));
    } while (++done < orphans.size() && space_.HasLogRoom());
    return absl::OkStatus();
  };
  PGL_RETURN_IF_ERROR(pass_.Mend(link));
  return done;
}

absl::Status Relinker::LinkMakingRoom(const Orphan& orphan) {
  absl::Status status = LinkSome(std::span(&orphan, 1)).status();
  if (!IsPoolFull(status)) return status;
  PGL_RETURN_IF_ERROR(Compact(space_, pass_.expiry(), kMiB).status());
  space_.AllowLargerSlots();
  return LinkSome(std::span(&orphan, 1)).status();
}

absl::Status Relinker::LinkOne(const Orphan& orphan) {
  const absl::StatusOr<ObjectView> object = space_.reader().Fetch(orphan.id, buffer_);
  if (absl::IsNotFound(object.status())) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(object.status());
  const std::optional<RecordView> record = SoundRecord(*object);
  if (!record || record->key != orphan.key) return absl::OkStatus();
  const Link link = LinkTo(orphan.id, *record);
  PGL_ASSIGN_OR_RETURN(const Link old, space_.reader().Find(orphan.key));
  if (old.id() == orphan.id) return absl::OkStatus();
  if (old) {
    // Of two records with one key, the newer stays. Beside a lost one, nobody can tell.
    const absl::StatusOr<RecordView> rival = space_.reader().Record(old, orphan.key);
    if (absl::IsDataLoss(rival.status())) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(rival.status());
    const bool is_newer = record->header.version > rival->header.version;
    pass_.Report(is_newer ? old.id() : orphan.id, orphan.key, space_.pool().Writable().ok());
    if (!is_newer) return FreeRecord(orphan.id, link.has_pieces());
    PGL_RETURN_IF_ERROR(FreeRecord(old.id(), old.has_pieces()));
  } else if (!space_.doubts().rebuilding.Contains(orphan.key)) {
    pass_.NoteFinding();  // its rival has been deleted meanwhile
    return FreeRecord(orphan.id, link.has_pieces());
  }
  pass_.CoverVersion(orphan.id, *record);
  return SetLink(orphan.key, old, link);
}

absl::Status Relinker::SetLink(std::string_view key, Link from, Link to) {
  space_.NoteRelink(key, from, to);
  return keys_.Set(key, to);
}

// Its pieces may be shared with its rival, so they are left to a sweep.
absl::Status Relinker::FreeRecord(ObjectId id, bool has_pieces) {
  if (has_pieces) space_.AddToAnchor(kSweepAnchor, 1);
  return space_.Free(id);
}

absl::Status Relinker::Dissolve(ObjectId id, ObjectView object) {
  const std::optional<NodeView> node = NodeView::Parse(object);
  const bool is_leaf =
      object.type == kNodeType && node && node->level() == 0 && node->IsWellFormed();
  for (size_t index = 0; is_leaf && index < node->count(); ++index) {
    const Cell cell = node->cell(index);
    if (cell.key.empty() || !space_.doubts().rebuilding.Contains(cell.key)) continue;
    absl::Status read = space_.reader().Fetch(cell.link.id(), buffer_).status();
    if (IsUnreadable(read)) return read;
    if (!absl::IsDataLoss(read)) continue;
    PGL_ASSIGN_OR_RETURN(const Link old, space_.reader().Find(cell.key));
    if (!old) PGL_RETURN_IF_ERROR(SetLink(cell.key, old, cell.link));
  }
  return keys_.Free(id, kMaxLevels);
}

}  // namespace pangolin::kv
