#include "engine/kv/backup/snapshot.h"

namespace pangolin::kv {

bool Snapshot::HoldWalkAt(size_t seat, std::string_view key) {
  const std::scoped_lock lock(mutex_);
  if (!next_ || key < *next_) return false;
  std::string& barrier = barriers_.try_emplace(seat, key).first->second;
  if (key < barrier) barrier = key;
  return true;
}

bool Snapshot::Pass(const std::optional<std::string>& next) {
  const std::scoped_lock lock(mutex_);
  for (const auto& [seat, barrier] : barriers_) {
    if (!next || barrier < *next) return false;
  }
  next_ = next;
  return true;
}

// A lost record has no version to judge by, so it is reported even if it is newer than the moment.
void Snapshot::BeforeChange(size_t seat, Reader& reader, std::string_view key,
                            const std::optional<RecordView>& record) {
  if ((record && !Holds(*record)) || !HoldWalkAt(seat, key)) return;
  auto& [encoder, buffer, entries] = copies_[seat];
  if (!encoder) encoder.emplace();
  do {
    if (spool_.failed()) return;
    if (!record) {
      encoder->AddLostKey(key, entries);
    } else if (const absl::Status status = encoder->AddSome(reader, *record, buffer, entries);
               !status.ok()) {
      if (!reader.stumbled()) spool_.Fail(status);  // else the transaction rolls back
      return;
    }
    if (seat != kSerialSeat) continue;
    spool_.Append(entries);
    entries.clear();
  } while (encoder->in_value());
}

// The spool comes first: once the barrier is down the walk may end, and must then find all of it.
void Snapshot::OnEnd(size_t seat, bool published) {
  auto& [encoder, buffer, entries] = copies_[seat];
  if (!encoder) return;
  if (published) {
    const std::scoped_lock lock(appending_);
    spool_.Append(entries);
    spool_.Commit();
  } else if (seat == kSerialSeat) {
    spool_.RollBack();
  }
  entries.clear();
  const std::scoped_lock lock(mutex_);
  if (published) preserved_ += encoder->counts();
  encoder.reset();
  barriers_.erase(seat);
}

// A loss counts even if it is accepted before the walk gets there. An index that turns out to be
// wrong may have hidden keys from the part of the walk that is over.
void Snapshot::OnDoubts(const Doubts& doubts) {
  const std::scoped_lock lock(mutex_);
  gaps_.Add(doubts.lost);
  if (doubts.contradicted && next_ != "") {
    for (const KeyRange& range : doubts.rebuilding.Overlapping({"", next_.value_or("")})) {
      gaps_.Add(range);
    }
  }
  gaps_.Coarsen(kMaxGapBytes);
}

void Snapshot::NoteGap(const KeyRange& range) {
  const std::scoped_lock lock(mutex_);
  gaps_.Add(range);
  gaps_.Coarsen(kMaxGapBytes);
}

KeyRanges Snapshot::gaps() const {
  const std::scoped_lock lock(mutex_);
  return gaps_;
}

BackupCounts Snapshot::preserved() const {
  const std::scoped_lock lock(mutex_);
  return preserved_;
}

}  // namespace pangolin::kv
