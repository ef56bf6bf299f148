#include "engine/kv/write/expiry_index.h"

#include <algorithm>
#include <iterator>

#include "engine/base/status.h"

namespace pangolin::kv {

std::optional<RecordView> RecordOfEntry(std::string_view entry_key, ObjectView object) {
  if (object.type != kRecordType) return std::nullopt;
  const std::optional<RecordView> record = RecordView::Parse(object.bytes);
  if (!record || record->header.expire_unix_millis == 0 ||
      ExpiryKey(record->header).text() != entry_key) {
    return std::nullopt;
  }
  return record;
}

absl::Status ExpiryIndex::Set(ExpiryKey key, ObjectId record, bool may_allocate) {
  if (space_.anchor(kExpiringCountAnchor) == 0) SetComplete(true);
  const absl::StatusOr<Link> old = tree_.Locate(key.text());
  if (old.ok() && *old == Link(record)) return absl::OkStatus();
  if (old.ok() && (may_allocate || *old || tree_.HasRoomHere(key.text()))) {
    return tree_.SetHere(key.text(), Link(record));
  }
  if (!space_.is_serial()) return space_.reader().Stumble(Obstacle::Kind::kSerial);
  constexpr size_t kMaxHeldGaps = 65'536;
  held_.insert({key.expire_millis(), key.version(), record});
  NoteGap(held_.size() > kMaxHeldGaps ? held_.extract(std::prev(held_.end())).value().expire_millis
                                      : kNever);
  return absl::OkStatus();
}

absl::Status ExpiryIndex::Remove(ExpiryKey key) {
  return tree_.Locate(key.text()).value_or(Link()) ? tree_.RemoveHere(1) : absl::OkStatus();
}

void ExpiryIndex::SetComplete(bool complete) {
  const uint64_t word = space_.anchor(kExpiryAnchor);
  const uint64_t wanted = complete ? word | kCompleteFlag : word & ~kCompleteFlag;
  if (wanted != word) space_.SetAnchor(kExpiryAnchor, wanted);
}

void ExpiryIndex::ForgetGaps() {
  gap_due_millis_.reset();
  held_.clear();
}

void ExpiryIndex::NoteGap(uint64_t due_millis) {
  SetComplete(false);
  gap_due_millis_ = std::min(due_millis, gap_due_millis_.value_or(kNever));
}

}  // namespace pangolin::kv
