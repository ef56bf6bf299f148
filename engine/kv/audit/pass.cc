#include "engine/kv/audit/pass.h"

#include <mutex>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/kv/audit/loss.h"
#include "engine/pool/pool_impl.h"

namespace pangolin::kv {

AuditPass::AuditPass(SerialWorkspace& space, ExpiryIndex& expiry, DoubtKeeper& keeper,
                     absl::FunctionRef<bool()> go_on)
    : space_(space),
      expiry_(expiry),
      keeper_(keeper),
      go_on_(go_on),
      unreadable_meetings_(UnreadableMeetings(space.pool())) {
  const std::scoped_lock lock(space_);
  space_.AddObserver(tally_);
}

AuditPass::~AuditPass() {
  const std::scoped_lock lock(space_);
  space_.RemoveObserver(tally_);
}

absl::Status AuditPass::Yield() const {
  return go_on_() ? absl::OkStatus() : absl::CancelledError("the scrub was stopped");
}

absl::Status AuditPass::obstacle() const {
  PGL_RETURN_IF_ERROR(obstacle_);
  if (UnreadableMeetings(space_.pool()) == unreadable_meetings_) return absl::OkStatus();
  return UnreadableError("some of the store's objects");
}

absl::Status AuditPass::Mend(absl::FunctionRef<absl::Status()> change) {
  absl::Status status = change();
  status.Update(space_.pool().Writable());
  if (status.ok()) return keeper_.Commit();
  space_.Abort();
  return status;
}

void AuditPass::Report(ObjectId id, std::string_view key, bool repaired) {
  found_any_ = true;
  repaired_ += repaired ? 1 : 0;
  const Range range{static_cast<uint64_t>(id),
                    space_.pool().SiteOf(id).value_or(FaultSite()).length_bytes};
  FaultEvent event = RepairClock().Event(FaultKind::kScribble, Region::kIndex, range, repaired);
  event.key = key;
  space_.pool().impl().engine->volume.ledger.Record(event);
}

void AuditPass::Rebuild(KeyRange range, bool contradicted) {
  found_any_ = true;
  keeper_.Widen([&](Doubts& doubts) {
    doubts.rebuilding.Add(std::move(range));
    doubts.contradicted |= contradicted;
  });
}

// What is missing from such a store may have left no trace, so no key is known to be absent.
void AuditPass::DeclareTorn(ObjectId id, std::string_view key) {
  if (!space_.doubts().torn) Report(id, key, false);
  keeper_.Widen([](Doubts& doubts) {
    doubts.torn = true;
    doubts.lost.Add(KeyRange());
  });
}

void AuditPass::CoverVersion(ObjectId id, const RecordView& record) {
  if (record.header.version <= space_.anchor(kVersionAnchor)) return;
  DeclareTorn(id, record.key);
  Rebuild(KeyRange(), true);
  space_.SetAnchor(kVersionAnchor, record.header.version);
}

std::optional<RecordView> SoundRecord(ObjectView object) {
  if (object.type != kRecordType) return std::nullopt;
  const std::optional<RecordView> record = RecordView::Parse(object.bytes);
  if (!record || record->header.version == 0 || record->tail.size() > record->header.value_bytes ||
      (record->header.piece_count > 0) == (record->tail.size() == record->header.value_bytes)) {
    return std::nullopt;
  }
  return record;
}

}  // namespace pangolin::kv
