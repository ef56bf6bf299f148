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
  if (!fetches() && !CallUp(id)) {
    Stumble(Obstacle::Kind::kCold, id).IgnoreError();
    return std::nullopt;
  }
  store_.locks().Prefetch(id);
  const std::optional<ObjectView> object = pool_.TryRead(id, buffers_.record, verification_);
  if (IsUnchanged(id)) return Confirm(hint, object);
  Stumble(Obstacle::Kind::kChange, id).IgnoreError();
  return std::nullopt;
}

std::optional<RecordView> Reader::Confirm(const Hint& hint,
                                          const std::optional<ObjectView>& object) {
  const std::optional<RecordView> record = RecordView::Of(hint.key, object);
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

void Reader::KeepValue(std::string_view key, uint64_t version, std::string value) {
  PartialValue& kept = progress_->values[std::string(key)];
  kept = {version, PartialValue::kWhole, std::move(value), kept.restarts};
}

size_t Reader::ResumeValue(const RecordView& record, std::string& value, int& restarts) {
  const auto found = progress_->values.find(std::string(record.key));
  if (found == progress_->values.end()) return 0;
  PartialValue kept = std::exchange(found->second, {});
  const bool is_current = kept.version == record.header.version;
  found->second.restarts = restarts = kept.restarts + (is_current ? 0 : 1);
  if (!is_current) return 0;
  value = std::move(kept.bytes);
  return kept.pieces;
}

absl::Status Reader::Value(const RecordView& record, std::string& value) {
  constexpr size_t kPiecesPerSlice = 32;
  const size_t count = record.header.piece_count;
  const bool is_kept =
      progress_ != nullptr && record.header.value_bytes >= PartialValue::kLeastBytes;
  value.clear();
  int restarts = 0;
  const size_t first = is_kept ? ResumeValue(record, value, restarts) : 0;
  if (first == PartialValue::kWhole) return absl::OkStatus();
  const bool may_pause = is_kept && restarts <= PartialValue::kMaxRestarts;
  if (count > 0) {
    value.reserve(std::min<size_t>(record.header.value_bytes, (count + 1) * kMaxSlotObjectBytes));
  }
  for (size_t next = first; next < count; ++next) {
    if (fetches() && (next - first) % kPiecesPerSlice == 0) {
      const size_t end = std::min(next + kPiecesPerSlice, count);
      for (size_t ahead = next; ahead < end; ++ahead) CallUp(record.piece(ahead));
    }
    absl::Status status = may_pause && slices_ && next == first + kPiecesPerSlice
                              ? Stumble(Obstacle::Kind::kSlice)
                              : AppendPiece(record, next, value);
    if (status.ok()) continue;
    if (is_kept && stumbled()) {
      progress_->values[std::string(record.key)] = {record.header.version, next,
                                                    std::exchange(value, {}), restarts};
      progress_->advanced |= may_pause && next > first;
    }
    return status;
  }
  value.append(record.tail);
  return value.size() == record.header.value_bytes ? absl::OkStatus() : Doubt(ObjectId::kNull);
}

}  // namespace pangolin::kv
