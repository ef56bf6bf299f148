#include "engine/kv/backup/snapshot.h"

#include "engine/kv/backup/snapshots.h"

namespace pangolin::kv {

bool Snapshot::HoldWalkAt(std::string_view key) {
  const std::scoped_lock lock(mutex_);
  if (!next_ || key < *next_) return false;
  if (!barrier_ || key < *barrier_) barrier_ = key;
  return true;
}

bool Snapshot::Pass(const std::optional<std::string>& next) {
  const std::scoped_lock lock(mutex_);
  if (barrier_ && (!next || *barrier_ < *next)) return false;
  next_ = next;
  return true;
}

// A lost record has no version to judge by, so it is reported even if it is newer than the moment.
void Snapshot::Preserve(Reader& reader, std::string_view key,
                        const std::optional<RecordView>& record) {
  if ((record && !Holds(*record)) || !HoldWalkAt(key)) return;
  if (!encoder_) encoder_.emplace();
  do {
    if (spool_.failed()) return;
    entries_.clear();
    if (!record) {
      encoder_->AddLostKey(key, entries_);
    } else if (const absl::Status status = encoder_->AddSome(reader, *record, buffer_, entries_);
               !status.ok()) {
      spool_.Fail(status);
    }
    spool_.Append(entries_);
  } while (encoder_->in_value());
}

// The spool comes first: once the barrier is down the walk may end, and must then find all of it.
void Snapshot::EndTransaction(bool committed) {
  if (!encoder_) return;
  committed ? spool_.Commit() : spool_.RollBack();
  const std::scoped_lock lock(mutex_);
  if (committed) preserved_ += encoder_->counts();
  encoder_.reset();
  barrier_.reset();
}

// A loss counts even if it is accepted before the walk gets there. An index that turns out to be
// wrong may have hidden keys from the part of the walk that is over.
void Snapshot::NoteDoubts(const Doubts& doubts) {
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

void Snapshots::PreserveInEach(Reader& reader, std::string_view key,
                               const std::optional<RecordView>& record) {
  for (Snapshot* snapshot : all_) snapshot->Preserve(reader, key, record);
}

void Snapshots::NoteDoubts(const Doubts& doubts) {
  for (Snapshot* snapshot : all_) snapshot->NoteDoubts(doubts);
}

void Snapshots::EndTransactionInEach(bool committed) {
  for (Snapshot* snapshot : all_) snapshot->EndTransaction(committed);
}

}  // namespace pangolin::kv
