#include "engine/kv/audit/loss.h"

#include <algorithm>
#include <string>
#include <vector>

#include "engine/base/status.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/write/drafts.h"
#include "engine/pool/pool_impl.h"

namespace pangolin::kv {
namespace {

// `lost` is sorted. What is unreadable counts as lost.
absl::StatusOr<bool> IsLost(SerialWorkspace& space, Reader& reader, Cell cell,
                            const std::vector<ObjectId>& lost) {
  const auto is_lost = [&](ObjectId id) {
    return std::ranges::binary_search(lost, id) || !space.pool().SiteOf(id).ok();
  };
  if (is_lost(cell.link.id())) return true;
  if (!cell.link.has_pieces()) return false;
  const absl::StatusOr<RecordView> record = reader.Record(cell.link, cell.key);
  if (IsLostOrUnreadable(record.status())) return true;
  PGL_RETURN_IF_ERROR(record.status());
  for (size_t index = 0; index < record->header.piece_count; ++index) {
    if (is_lost(record->piece(index))) return true;
  }
  return false;
}

absl::StatusOr<LostKeys> Survey(SerialWorkspace& space, size_t limit) {
  std::vector<ObjectId> lost = space.pool().LostObjects();
  std::ranges::sort(lost);
  LostKeys result;
  KeyRanges rebuilding;
  for (std::optional<std::string> from = ""; from;) {
    LeafSpan span;
    std::vector<std::string> keys;
    const absl::Status status = Read(space.store(), [&](Reader& reader) {
      keys.clear();
      PGL_RETURN_IF_ERROR(reader.Seek(from, false, span, true));
      for (const KeyRange& range :
           reader.doubts().rebuilding.Overlapping({*from, span.upper.value_or("")})) {
        rebuilding.Add(range);
      }
      for (size_t index = span.leaf.LowerBound(*from); index < span.leaf.count(); ++index) {
        PGL_ASSIGN_OR_RETURN(const bool is_lost,
                             IsLost(space, reader, span.leaf.cell(index), lost));
        if (is_lost) keys.emplace_back(span.leaf.key(index));
      }
      return absl::OkStatus();
    });
    if (IsLostOrUnreadable(status)) {
      ++result.lost_index_nodes;
    } else {
      PGL_RETURN_IF_ERROR(status);
    }
    for (std::string& key : keys) {
      result.truncated |= result.keys.size() == limit;
      if (!result.truncated) result.keys.push_back(std::move(key));
    }
    from = span.upper;
  }
  result.lost_index_nodes += rebuilding.all().size();
  const auto list_ranges = [&](Reader& reader) {
    for (const KeyRange& range : reader.doubts().lost.all()) {
      result.truncated |= result.ranges.size() == limit;
      if (result.ranges.size() < limit) result.ranges.emplace_back(range.first, range.end);
    }
    return absl::OkStatus();
  };
  PGL_RETURN_IF_ERROR(Read(space.store(), list_ranges));
  return result;
}

// Runs `change` as the writer, with no value half written, and commits it.
absl::Status AsWriter(SerialWorkspace& space, absl::FunctionRef<absl::Status()> change) {
  const std::scoped_lock lock(space);
  PGL_RETURN_IF_ERROR(FreeDrafts(space));
  absl::Status status = change();
  if (status.ok()) return space.Commit();
  space.Abort();
  return status;
}

// The object may have been replaced since the walk saw it, so it is read again.
absl::Status FreeIfOrphan(SerialWorkspace& space, ObjectId id) {
  ReadBuffer buffer;
  const absl::StatusOr<ObjectView> object = space.reader().Object(id, buffer);
  if (!object.ok()) return absl::OkStatus();
  if (object->type == kDraftType) return FreeIfThere(space, id);
  if (object->type != kPieceType || MayBeNamedPiece(space.reader(), id, *object).value_or(true)) {
    return absl::OkStatus();
  }
  return FreeIfThere(space, id);
}

// No key rests on it, so it waits for no operator. A watch that needs what it held is refused.
absl::Status MendHistory(SerialWorkspace& space, absl::FunctionRef<bool()> go_on) {
  History& history = space.history();
  Membership& membership = history.membership();
  for (const ObjectId id : space.pool().LostObjects()) {
    if (!history.ring().Has(id) && !membership.Is(id)) continue;
    if (!go_on()) return absl::CancelledError("the sweep was stopped");
    SerialWorkspace::LetOthersWrite();
    const std::scoped_lock lock(space);
    ReadBuffer buffer;
    if (!absl::IsDataLoss(space.pool().Read(id, buffer).status())) continue;
    Transaction transaction(space.pool());
    PGL_RETURN_IF_ERROR(membership.Is(id) ? membership.Commit(transaction, membership.state())
                                          : history.ring().Mend(id, history.feed().next()));
  }
  return absl::OkStatus();
}

}  // namespace

uint64_t UnreadableMeetings(const Pool& pool) {
  return pool.impl().engine->volume.ledger.unreadable_meetings();
}

absl::StatusOr<bool> MayBeNamedPiece(Reader& reader, ObjectId id, ObjectView object) {
  const std::optional<PieceView> piece = PieceView::Parse(object);
  if (!piece) return false;
  PGL_ASSIGN_OR_RETURN(const Link link, reader.Find(piece->key));
  if (!link) return !reader.doubts().ConfirmAbsent(piece->key).ok();
  const absl::StatusOr<RecordView> record = reader.Record(link, piece->key);
  if (absl::IsDataLoss(record.status())) return true;
  PGL_RETURN_IF_ERROR(record.status());
  return record->IndexOfPiece(id).has_value();
}

absl::StatusOr<LostKeys> ListLostKeys(SerialWorkspace& space, size_t limit) {
  // The operator overwrites what is listed, so nothing that has come back may be.
  space.pool().impl().engine->mender.RetryUnreadable();
  const PoolStatus status = space.pool().GetStatus();
  if (status.health == Health::kOk && status.unreadable_pages == 0) return LostKeys();
  return Survey(space, limit);
}

absl::Status Sweep(SerialWorkspace& space, absl::FunctionRef<bool()> go_on) {
  const uint64_t requests = space.pool().anchor(kSweepAnchor);
  const uint64_t unreadable_meetings = UnreadableMeetings(space.pool());
  if (requests != 0) {
    PGL_RETURN_IF_ERROR(space.pool().ForEachObject([&](ObjectId id, ObjectView object) {
      if (!go_on()) return absl::CancelledError("the sweep was stopped");
      if (object.type != kPieceType && object.type != kDraftType) return absl::OkStatus();
      bool named = false;
      const auto look_up = [&](Reader& reader) {
        PGL_ASSIGN_OR_RETURN(named, MayBeNamedPiece(reader, id, object));
        return absl::OkStatus();
      };
      if (Read(space.store(), look_up).ok() && named) return absl::OkStatus();
      return AsWriter(space, [&] { return FreeIfOrphan(space, id); });
    }));
  }
  PGL_RETURN_IF_ERROR(MendHistory(space, go_on));
  std::vector<ObjectId> lost = space.pool().LostObjects();
  // Without the list of its runs, any of them may be the history's.
  const Ring& ring = space.history().ring();
  std::erase_if(lost, [&](ObjectId id) {
    return !ring.obstacle().ok() || ring.Has(id) || space.history().membership().Is(id);
  });
  if (!lost.empty()) {
    // While anything lost is still named, a slot that nothing names may be one of its pieces. Or it
    // may be free, and freeing it would make the allocator take the named one for free instead.
    PGL_ASSIGN_OR_RETURN(const LostKeys named, Survey(space, 0));
    if (named.truncated || named.lost_index_nodes > 0) return absl::OkStatus();
  }
  for (const ObjectId id : lost) {
    if (!go_on()) return absl::CancelledError("the sweep was stopped");
    SerialWorkspace::LetOthersWrite();
    PGL_RETURN_IF_ERROR(AsWriter(space, [&] {
      ReadBuffer buffer;
      const bool still_lost = absl::IsDataLoss(space.pool().Read(id, buffer).status());
      return still_lost ? FreeIfThere(space, id) : absl::OkStatus();
    }));
  }
  if (requests == 0 || UnreadableMeetings(space.pool()) != unreadable_meetings)
    return absl::OkStatus();
  return AsWriter(space, [&] {
    if (space.pool().anchor(kSweepAnchor) == requests) space.SetAnchor(kSweepAnchor, 0);
    return absl::OkStatus();
  });
}

}  // namespace pangolin::kv
