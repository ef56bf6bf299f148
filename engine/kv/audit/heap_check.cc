#include "engine/kv/audit/heap_check.h"

#include <algorithm>
#include <mutex>
#include <string>
#include <vector>

#include "engine/base/status.h"
#include "engine/kv/audit/loss.h"
#include "engine/kv/audit/relinker.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {
namespace {

// Any key below a node leads to it.
absl::StatusOr<bool> IsNamedNode(Reader& reader, Tree tree, ObjectId id, ObjectView object) {
  std::optional<NodeView> node = NodeView::Parse(object);
  PGL_ASSIGN_OR_RETURN(const ObjectId root, reader.Root(tree));
  if (!node || id == root) return node.has_value();
  ReadBuffer buffer;
  while (node->level() > 0 && node->count() == 1) {
    const int level = node->level() - 1;
    const absl::StatusOr<ObjectView> child = reader.Object(node->link(0).id(), buffer);
    if (!absl::IsDataLoss(child.status())) PGL_RETURN_IF_ERROR(child.status());
    node = NodeView::Parse(child.value_or(ObjectView()));
    if (!node || node->level() != level) return false;  // the index has no such child any more
  }
  Path path;
  PGL_RETURN_IF_ERROR(reader.Descend(node->key(node->count() - 1), path, tree));
  return std::ranges::count(std::span(path.turns).first(path.depth), id, &Path::Turn::node) > 0;
}

// Nothing but the relinker moves or changes an object that the index does not lead to, so one walk
// meets them all, whatever is written meanwhile.
class HeapCheck {
 public:
  HeapCheck(AuditPass& pass, bool free_strays)
      : pass_(pass), space_(pass.space()), free_strays_(free_strays) {}

  absl::StatusOr<Leftovers> Run() {
    absl::Status walked = space_.pool().ForEachObject(
        [&](ObjectId id, ObjectView object) { return Visit(id, object); });
    if (absl::IsCancelled(walked)) return walked;
    pass_.Obstruct(walked);
    DissolveNodes();
    PGL_RETURN_IF_ERROR(relinker_.Flush());
    return std::move(leftovers_);
  }

 private:
  // `object` is a copy that may be out of date. That can only make it seem an orphan, and an orphan
  // is read again with the writer stopped.
  absl::Status Visit(ObjectId id, ObjectView object) {
    constexpr uint64_t kObjectsPerSlice = 64;
    if (visited_++ % kObjectsPerSlice == 0) PGL_RETURN_IF_ERROR(pass_.Yield());
    bool named = false;
    bool rebuilding = false;
    const std::optional<RecordView> record = SoundRecord(object);
    const auto look_up = [&](Reader& reader) {
      reader.SetAuditing();
      PGL_ASSIGN_OR_RETURN(named, IsNamed(reader, id, object));
      const KeyRanges& ranges = reader.doubts().rebuilding;
      rebuilding = record ? ranges.Contains(record->key) : !ranges.empty();
      return absl::OkStatus();
    };
    const bool known = Read(space_.store(), look_up).ok();
    if (known && named) return absl::OkStatus();

    // A rebuild meets orphans by the million, and must not wait for the writer for each.
    if (known && rebuilding && record) return relinker_.Add(std::string(record->key), id);
    if (known && rebuilding && object.type == kNodeType) {
      nodes_.push_back(id);
      if (nodes_.size() == kObjectsPerSlice) DissolveNodes();
      return absl::OkStatus();
    }
    std::string unlinked_key;
    {
      const std::scoped_lock lock(space_);
      pass_.Obstruct(Settle(id, unlinked_key));
      space_.Abort();
    }
    return unlinked_key.empty() ? absl::OkStatus() : relinker_.Add(std::move(unlinked_key), id);
  }

  void DissolveNodes() {
    for (std::span<const ObjectId> rest = nodes_; !rest.empty();) {
      const std::scoped_lock lock(space_);
      size_t done = 0;
      const auto dissolve_some = [&] {
        do {
          PGL_RETURN_IF_ERROR(DissolveIfOrphan(rest[done++]));
        } while (done < rest.size() && space_.HasLogRoom());
        return absl::OkStatus();
      };
      if (!pass_.Mend(dissolve_some).ok()) {
        for (const ObjectId id : rest.first(done)) {
          pass_.Obstruct(pass_.Mend([&] { return DissolveIfOrphan(id); }));
        }
      }
      rest = rest.subspan(done);
    }
    nodes_.clear();
  }

  absl::Status DissolveIfOrphan(ObjectId id) {
    space_.reader().SetAuditing();
    const absl::StatusOr<ObjectView> object = space_.reader().Fetch(id, buffer_);
    if (absl::IsNotFound(object.status())) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(object.status());
    if (object->type != kNodeType) return absl::OkStatus();
    PGL_ASSIGN_OR_RETURN(const bool named, IsNamed(space_.reader(), id, *object));
    return named ? absl::OkStatus() : relinker_.Dissolve(id, *object);
  }

  absl::StatusOr<bool> IsNamed(Reader& reader, ObjectId id, ObjectView object) const {
    switch (object.type) {
      case kNodeType:
        return IsNamedNode(reader, kKeyTree, id, object);
      case kExpiryNodeType:
        return IsNamedNode(reader, kExpiryTree, id, object);
      case kRecordType: {
        const std::optional<std::string_view> key = KeyOf(object);
        if (!key) return false;
        PGL_ASSIGN_OR_RETURN(const Link link, reader.Find(*key));
        return link.id() == id;
      }
      case kPieceType:
        return MayBeNamedPiece(reader, id, object);
      case kDraftType:
        return false;
      case kDoubtType:
        return Link(space_.pool().anchor(kDoubtAnchor)).id() == id;
      case kRunListType:
      case kBlockType:
        return !space_.history().ring().obstacle().ok() || space_.history().ring().Has(id);
      default:
        return true;  // it is not the store's
    }
  }

  // Deals with the object if it is an orphan, or gives the key under which to link it.
  absl::Status Settle(ObjectId id, std::string& unlinked_key) {
    PGL_RETURN_IF_ERROR(FreeDrafts(space_));
    space_.reader().SetAuditing();
    const absl::StatusOr<ObjectView> object = space_.reader().Fetch(id, buffer_);
    if (absl::IsNotFound(object.status())) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(object.status());
    PGL_ASSIGN_OR_RETURN(const bool named, IsNamed(space_.reader(), id, *object));
    if (named) return absl::OkStatus();
    if (object->type == kPieceType || object->type == kDraftType) {
      if (space_.pool().anchor(kSweepAnchor) == 0) leftovers_.leak = id;
      return absl::OkStatus();
    }
    if (const std::optional<RecordView> record = SoundRecord(*object)) {
      return SettleRecord(id, *record, unlinked_key);
    }
    absl::Status freed = pass_.Mend([&] { return relinker_.Dissolve(id, *object); });
    // A node that was cut out has been reported already, and leaves many such.
    if (space_.doubts().rebuilding.empty() && !pass_.found_any()) pass_.Report(id, "", freed.ok());
    return freed;
  }

  absl::Status SettleRecord(ObjectId id, const RecordView& record, std::string& unlinked_key) {
    if (record.header.version > space_.pool().anchor(kVersionAnchor)) {
      const auto cover = [&] {
        pass_.CoverVersion(id, record);
        return absl::OkStatus();
      };
      PGL_RETURN_IF_ERROR(pass_.Mend(cover));
    }
    PGL_ASSIGN_OR_RETURN(const Link rival, space_.reader().Find(record.key));
    if (rival || space_.doubts().rebuilding.Contains(record.key)) {
      unlinked_key = record.key;
    } else if (free_strays_ && space_.doubts().lost.Contains(record.key)) {
      return pass_.Mend([&] { return space_.Free(id); });
    } else {
      leftovers_.strays.Add(KeyRange::Only(record.key));
      leftovers_.strays.Coarsen(16 * kKiB);
    }
    return absl::OkStatus();
  }

  AuditPass& pass_;
  SerialWorkspace& space_;
  const bool free_strays_;
  Relinker relinker_{pass_};
  std::vector<ObjectId> nodes_;  // that seemed orphans
  Leftovers leftovers_;
  ReadBuffer buffer_;
  uint64_t visited_ = 0;
};

}  // namespace

absl::StatusOr<Leftovers> CheckHeap(AuditPass& pass, bool free_strays) {
  return HeapCheck(pass, free_strays).Run();
}

}  // namespace pangolin::kv
