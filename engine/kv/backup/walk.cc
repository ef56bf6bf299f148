#include "engine/kv/backup/walk.h"

#include <utility>

#include "engine/base/status.h"
#include "engine/kv/read/reading.h"

namespace pangolin::kv {

absl::Status Walk::AddSlice(std::string& out) {
  const size_t start = out.size();
  bool passed = false;
  // A try that stumbles on damage, or meets the writer's barrier, leaves no trace.
  const auto try_slice = [&](Reader& reader) {
    out.resize(start);
    to_mend_.clear();
    Place place = place_;
    // Whatever the pool's policy, or a scribble would get a good checksum in the file.
    reader.VerifyAll();
    PGL_RETURN_IF_ERROR(ReadLeaf(reader, place, out));
    if (!to_mend_.empty()) return absl::OkStatus();
    passed = snapshot_.Pass(place.next);
    if (!passed) return absl::OkStatus();
    for (const KeyRange& range :
         reader.doubts().rebuilding.Overlapping({*place_.next, place.next.value_or("")})) {
      snapshot_.NoteGap(range);
    }
    place_ = std::move(place);
    return absl::OkStatus();
  };
  PGL_RETURN_IF_ERROR(Read(space_.store(), try_slice, Patience::kStill));
  if (passed) {
    tried_.clear();
    return absl::OkStatus();
  }

  const std::scoped_lock lock(space_);
  absl::Status status = try_slice(space_.reader());
  space_.Abort();
  if (passed || !status.ok()) return status;
  PGL_CHECK(!to_mend_.empty());  // with the writer stopped there is no barrier
  // The slice is tried again, and then leaves out what no other copy has.
  out.resize(start);
  for (const std::string& key : to_mend_) {
    const absl::Status mended = space_.store().mender()->Mend(key, absl::DataLossError(""), true);
    if (!absl::IsDataLoss(mended)) PGL_RETURN_IF_ERROR(mended);
    tried_.insert(key);
  }
  return absl::OkStatus();
}

absl::Status Walk::ReadLeaf(Reader& reader, Place& place, std::string& out) {
  const size_t limit_bytes = out.size() + kSliceBytes;
  const std::string from = *place.next;
  LeafSpan span;
  const absl::Status found = reader.Seek(from, false, span);
  if (span.upper && *span.upper <= from) return reader.Doubt(ObjectId::kNull);
  place.next = span.upper;
  if (IsLostOrUnreadable(found)) {
    place.encoder.AddLostRange(from, span.upper.value_or(""), out);
    return absl::OkStatus();
  }
  PGL_RETURN_IF_ERROR(found);

  const NodeView& leaf = span.leaf;
  const size_t first = leaf.LowerBound(from);
  // If the unfinished record has gone, the writer has preserved all of it.
  if (first == leaf.count() || leaf.key(first) != from) place.encoder.Withdraw(out);
  reader.PrefetchRecords(leaf, first, leaf.count());
  for (size_t index = first; index < leaf.count(); ++index) {
    const Cell cell = leaf.cell(index);
    // Keys out of order could be copied twice, or keep the walk from ending.
    if ((index == first ? cell.key < from : cell.key <= leaf.key(index - 1)) ||
        (span.upper && cell.key >= *span.upper)) {
      return reader.Doubt(ObjectId::kNull);
    }
    const bool has_room = out.size() < limit_bytes;
    const uint64_t lost_before = place.encoder.counts().lost_keys;
    if (has_room) PGL_RETURN_IF_ERROR(ReadCell(reader, cell, limit_bytes, place.encoder, out));
    if (place.encoder.counts().lost_keys != lost_before && space_.store().mender() != nullptr &&
        !tried_.contains(cell.key)) {
      to_mend_.emplace_back(cell.key);
    }
    if (!has_room || place.encoder.in_value()) {
      place.next = cell.key;
      break;
    }
  }
  return absl::OkStatus();
}

absl::Status Walk::ReadCell(Reader& reader, Cell cell, size_t limit_bytes, Encoder& encoder,
                            std::string& out) {
  const absl::StatusOr<RecordView> record = reader.Record(cell.link, cell.key);
  if (IsLostOrUnreadable(record.status())) {
    encoder.AddLostKey(cell.key, out);
    return absl::OkStatus();
  }
  PGL_RETURN_IF_ERROR(record.status());
  if (!snapshot_.Holds(*record)) {
    encoder.Withdraw(out);
    return absl::OkStatus();
  }
  do {
    PGL_RETURN_IF_ERROR(encoder.AddSome(reader, *record, buffer_, out));
  } while (encoder.in_value() && out.size() < limit_bytes);
  return absl::OkStatus();
}

}  // namespace pangolin::kv
