#include "engine/kv/audit/index_check.h"

#include <mutex>
#include <string>
#include <vector>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/kv/audit/node_check.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/write/drafts.h"
#include "engine/pool/pool_impl.h"
#include "engine/redundancy/read_ahead.h"
#include "engine/tx/verified_read.h"

namespace pangolin::kv {
namespace {

// A leaf is first examined as any reader would, beside the writer. Only one that seems flawed is
// examined again with the writer stopped, and mended.
class IndexCheck {
 public:
  explicit IndexCheck(AuditPass& pass) : pass_(pass), space_(pass.space()) {}

  absl::Status Run() {
    Preload preload(volume_);
    while (pass_.tally().next()) {
      PGL_RETURN_IF_ERROR(pass_.Yield());
      preload.Step();
      if (IsLargerThanCache(volume_)) FetchNextLeaf();
      absl::Status status = Read(
          space_.store(), [&](Reader& reader) { return Examine(reader); }, Patience::kStill);
      if (!status.ok() || flawed()) {
        const std::scoped_lock lock(space_);
        status = Examine(space_.reader());
        if (status.ok() && flawed()) status = MendFlaw();
        space_.Abort();
        if (!status.ok()) pass_.tally().Pass(descent_.span.upper, {});
        pass_.Obstruct(status);
      }
      for (const std::string& key : with_pieces_) PGL_RETURN_IF_ERROR(CheckPieces(key));
    }
    return absl::OkStatus();
  }

 private:
  // How far the pieces of one version of a value have been verified.
  struct PiecePlace {
    uint64_t version = 0;
    size_t next = 0;
    std::optional<uint64_t> value_offset = 0;  // not known after a piece that is lost
    bool done = false;
    bool broken = false;
    Link link;
  };

  [[nodiscard]] bool flawed() const { return descent_.flaw != Descent::Flaw::kNone || bad_cell_; }

  // While commits can still go on, which they cannot once the leaf is being examined.
  void FetchNextLeaf() {
    ahead_.emplace(volume_);
    const std::string from = *pass_.tally().next();
    const auto fetch = [&](Reader& reader) {
      reader.SetAuditing();
      LeafSpan span;
      PGL_RETURN_IF_ERROR(reader.Seek(from, false, span));
      for (size_t index = 0; index < span.leaf.count(); ++index) {
        if (const auto slot = LocateSlot(volume_, span.leaf.link(index).id()))
          ahead_->Add(slot->range);
      }
      return absl::OkStatus();
    };
    Read(space_.store(), fetch).IgnoreError();  // Examine meets the same
    ahead_->Await();
  }

  // Goes past the next leaf, unless it or the way to it has a flaw.
  absl::Status Examine(Reader& reader) {
    bad_cell_.reset();
    with_pieces_.clear();
    const std::string from = *pass_.tally().next();
    PGL_RETURN_IF_ERROR(DescendVerifying(reader, kKeyTree, from, node_buffer_, descent_));
    if (flawed()) return absl::OkStatus();
    const NodeView& leaf = descent_.span.leaf;
    const size_t first = leaf.LowerBound(from);
    reader.PrefetchRecords(leaf, first, leaf.count());
    KeyCounts counts;
    for (size_t index = first; index < leaf.count(); ++index) {
      const Cell cell = leaf.cell(index);
      PGL_ASSIGN_OR_RETURN(const bool holds, LinkHolds(reader, cell));
      if (!holds) {
        bad_cell_ = index;
        with_pieces_.clear();
        return absl::OkStatus();
      }
      counts += KeyCounts::Between(Link(), cell.link);
      if (cell.link.has_pieces()) with_pieces_.emplace_back(cell.key);
    }
    pass_.tally().Pass(descent_.span.upper, counts);
    return absl::OkStatus();
  }

  // A link to a record that is lost does hold: it is what names the lost key.
  absl::StatusOr<bool> LinkHolds(Reader& reader, Cell cell) {
    const absl::StatusOr<ObjectView> object = reader.Fetch(cell.link.id(), buffer_);
    if (IsUnreadable(object.status())) pass_.Obstruct(object.status());
    if (IsLostOrUnreadable(object.status())) return true;
    if (absl::IsNotFound(object.status())) return false;
    PGL_RETURN_IF_ERROR(object.status());
    const std::optional<RecordView> record = SoundRecord(*object);
    if (!record || record->key != cell.key || cell.link != LinkTo(cell.link.id(), *record) ||
        record->header.version > space_.pool().anchor(kVersionAnchor)) {
      return false;
    }
    return HasEntryIfPromised(reader, cell.link, *record);
  }

  absl::StatusOr<bool> HasEntryIfPromised(Reader& reader, Link link, const RecordView& record) {
    if (!link.expires() || (space_.pool().anchor(kExpiryAnchor) & kCompleteFlag) == 0) return true;
    const absl::StatusOr<Link> entry = reader.Find(ExpiryKey(record.header).text(), kExpiryTree);
    if (IsLostOrUnreadable(entry.status())) return true;  // that tree has its own check
    PGL_RETURN_IF_ERROR(entry.status());
    return entry->id() == link.id();
  }

  absl::Status MendFlaw() {
    if (descent_.flaw != Descent::Flaw::kLost) space_.store().ClearCaches();
    if (descent_.flaw == Descent::Flaw::kNotAsCached) return absl::OkStatus();
    if (bad_cell_) return MendCell(descent_.span.leaf.cell(*bad_cell_));
    absl::Status status =
        descent_.flaw == Descent::Flaw::kLost && RestoreFromCache() ? absl::OkStatus() : CutNode();
    pass_.Report(descent_.node(), "", status.ok());
    return status;
  }

  bool RestoreFromCache() {
    const CachedNode* cached = space_.reader().cache().Find(descent_.node());
    if (cached == nullptr) return false;
    const auto restore = [&] {
      PGL_RETURN_IF_ERROR(keys_.Replace(descent_.path, cached->view().bytes()));
      return FreeIfThere(space_, descent_.node());
    };
    return pass_.Mend(restore).ok();
  }

  absl::Status CutNode() {
    const bool lost = descent_.flaw == Descent::Flaw::kLost;
    if (descent_.range().first < *pass_.tally().next()) {
      pass_.Obstruct(absl::AbortedError("keys that had been counted were lost meanwhile"));
    }
    pass_.Rebuild(descent_.range(), !lost);
    return pass_.Mend([&] {
      PGL_RETURN_IF_ERROR(keys_.Cut(descent_.path));
      // Its slot is room for what replaces it. A wrong link may lead to anything, which stays.
      return lost ? FreeIfThere(space_, descent_.node()) : absl::OkStatus();
    });
  }

  absl::Status MendCell(Cell cell) {
    const absl::StatusOr<ObjectView> object = space_.reader().Fetch(cell.link.id(), buffer_);
    if (!absl::IsNotFound(object.status())) PGL_RETURN_IF_ERROR(object.status());
    std::optional<RecordView> record = object.ok() ? SoundRecord(*object) : std::nullopt;
    if (record && record->key != cell.key) record.reset();
    const Link right = record ? LinkTo(cell.link.id(), *record) : Link();
    // A leaf with one link that leads astray may be an old one, and lack others.
    if (!record) pass_.Rebuild(descent_.range(), true);
    const bool has_entry =
        !record || HasEntryIfPromised(space_.reader(), right, *record).value_or(true);
    absl::Status status = pass_.Mend([&] {
      if (!record) return keys_.Remove(cell.key, false);
      if (!has_entry) pass_.expiry().NoteGap(0);
      pass_.CoverVersion(cell.link.id(), *record);
      return keys_.Set(cell.key, right);
    });
    if (right != cell.link || !has_entry) pass_.Report(descent_.node(), cell.key, status.ok());
    return status;
  }

  absl::Status CheckPieces(const std::string& key) {
    for (PiecePlace place; !place.done;) {
      PGL_RETURN_IF_ERROR(pass_.Yield());
      PiecePlace next;
      const auto examine = [&](Reader& reader) { return ExaminePieces(reader, key, next = place); };
      absl::Status status = Read(space_.store(), examine);
      if (status.ok() && next.broken) {
        const std::scoped_lock lock(space_);
        status = examine(space_.reader());
        if (status.ok() && next.broken) status = DropBrokenValue(key, next.link);
        space_.Abort();
      }
      pass_.Obstruct(status);
      if (!status.ok()) break;
      place = next;
    }
    return absl::OkStatus();
  }

  absl::Status ExaminePieces(Reader& reader, const std::string& key, PiecePlace& place) {
    constexpr size_t kPiecesPerSlice = 32;
    reader.SetAuditing();
    place.done = true;
    PGL_ASSIGN_OR_RETURN(place.link, reader.Find(key));
    if (!place.link) return absl::OkStatus();
    const absl::StatusOr<RecordView> record = reader.Record(place.link, key);
    if (absl::IsDataLoss(record.status())) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(record.status());
    // One that has been written since is sound.
    if (place.next > 0 && place.version != record->header.version) return absl::OkStatus();
    place.version = record->header.version;
    const size_t end = std::min<size_t>(record->header.piece_count, place.next + kPiecesPerSlice);
    for (; place.next < end; ++place.next) {
      const absl::StatusOr<ObjectView> object = reader.Fetch(record->piece(place.next), buffer_);
      if (absl::IsDataLoss(object.status())) {
        place.value_offset.reset();
        continue;
      }
      if (!absl::IsNotFound(object.status())) PGL_RETURN_IF_ERROR(object.status());
      const std::optional<PieceView> piece = PieceView::Parse(object.value_or(ObjectView()));
      place.broken = !piece || piece->key != key ||
                     place.value_offset.value_or(piece->value_offset) != piece->value_offset;
      if (place.broken) return absl::OkStatus();
      place.value_offset = piece->value_offset + piece->part.size();
    }
    place.done = end == record->header.piece_count;
    place.broken = place.done && place.value_offset &&
                   *place.value_offset + record->tail.size() != record->header.value_bytes;
    return absl::OkStatus();
  }

  // The value can never be read, and replacing it would free objects that are now another's. The
  // count of keys stays, so the key ends up in doubt.
  absl::Status DropBrokenValue(const std::string& key, Link link) {
    pass_.Rebuild(KeyRange::Only(key), false);
    pass_.Report(link.id(), key, false);
    return pass_.Mend([&] {
      space_.NoteRelink(key, link, Link());
      PGL_RETURN_IF_ERROR(keys_.Remove(key, false));
      return space_.Free(link.id());
    });
  }

  AuditPass& pass_;
  SerialWorkspace& space_;
  const Volume& volume_ = space_.pool().impl().engine->volume;
  std::optional<ReadAhead> ahead_;
  TreeWriter keys_{kKeyTree, space_};
  ReadBuffer node_buffer_;
  ReadBuffer buffer_;
  // What Examine found.
  Descent descent_;
  std::optional<size_t> bad_cell_;
  std::vector<std::string> with_pieces_;
};

}  // namespace

absl::Status CheckIndex(AuditPass& pass) { return IndexCheck(pass).Run(); }

}  // namespace pangolin::kv
