// The half of Reader that goes from a link or a hint to a value.
#include <algorithm>
#include <utility>

#include "engine/base/status.h"
#include "engine/kv/read/reader.h"

namespace pangolin::kv {

std::optional<RecordView> Reader::Follow(const Hint& hint) {
  const ObjectId id = hint.record;
  if (!MayFollow(hint)) return Confirm(hint, std::nullopt);
  if (IsInTransaction(id)) return Confirm(hint, transaction_->Peek(id));
  store_.locks().Prefetch(id);
  const std::optional<ObjectView> object = pool_.TryRead(id, buffers_.record, verification_);
  if (IsUnchanged(id)) return Confirm(hint, object);
  Stumble(Obstacle::Kind::kChange, id).IgnoreError();
  return std::nullopt;
}

std::optional<RecordView> Reader::Confirm(const Hint& hint,
                                          const std::optional<ObjectView>& object) {
  std::optional<RecordView> record =
      object && object->type == kRecordType ? RecordView::Parse(object->bytes) : std::nullopt;
  if (record && record->key != hint.key) record.reset();
  ++(record && hint.source == Hint::Source::kCache ? hits_ : misses_);
  if (record && hint.source == Hint::Source::kTree) Remember(hint, hint.record);
  return record;
}

absl::StatusOr<RecordView> Reader::Record(Link link, std::string_view key) {
  const absl::StatusOr<ObjectView> object = Fetch(link.id(), buffers_.record);
  if (!object.ok()) return absl::IsNotFound(object.status()) ? Doubt(link.id()) : object.status();
  const std::optional<RecordView> record = RecordView::Parse(object->bytes);
  if (object->type != kRecordType || !record || record->key != key) return Doubt(link.id());
  return *record;
}

// A write that has ended meanwhile is no longer among the renewals, but has changed the record.
absl::Status Reader::ConfirmExpired(ObjectId record) {
  if (transaction_ != nullptr) return absl::OkStatus();
  if (store_.renewals().Contains(record)) return Stumble(Obstacle::Kind::kRenewal, record);
  return IsUnchanged(record) ? absl::OkStatus() : Stumble(Obstacle::Kind::kChange, record);
}

absl::Status Reader::AppendPiece(const RecordView& record, size_t index, std::string& value) {
  const absl::StatusOr<ObjectView> object = Fetch(record.piece(index), buffers_.piece);
  if (!object.ok() && !absl::IsNotFound(object.status())) return object.status();
  const std::optional<PieceView> piece = PieceView::Parse(object.value_or(ObjectView()));
  if (!piece || piece->key != record.key || piece->value_offset != value.size()) {
    return Doubt(record.piece(index));
  }
  value.append(piece->part);
  return absl::OkStatus();
}

absl::Status Reader::Value(const RecordView& record, std::string& value) {
  constexpr size_t kPiecesPerSlice = 32;
  const size_t count = record.header.piece_count;
  size_t next = 0;
  size_t end = count;
  value.clear();
  // Only the first large value of a run is sliced: a pause in a later one would lose it.
  PartialValue* partial = count > kPiecesPerSlice ? std::exchange(partial_, nullptr) : nullptr;
  if (partial != nullptr) {
    if (partial->Continues(record)) {
      value.swap(partial->bytes);
      next = std::exchange(partial->pieces, 0);
    } else {
      ++partial->beginnings;
    }
    if (partial->beginnings <= PartialValue::kMaxBeginnings) {
      end = std::min(count, next + kPiecesPerSlice);
    }
  }
  if (count > 0) {
    value.reserve(std::min<size_t>(record.header.value_bytes, (count + 1) * kMaxSlotObjectBytes));
  }
  for (; next < count; ++next) {
    absl::Status status =
        next < end ? AppendPiece(record, next, value) : Stumble(Obstacle::Kind::kSlice);
    if (status.ok()) continue;
    if (partial != nullptr && stumbled()) {
      *partial = {record.header.version, next, std::exchange(value, {}), partial->beginnings};
    }
    return status;
  }
  if (partial != nullptr) partial->beginnings = 0;
  value.append(record.tail);
  return value.size() == record.header.value_bytes ? absl::OkStatus() : Doubt(ObjectId::kNull);
}

}  // namespace pangolin::kv
