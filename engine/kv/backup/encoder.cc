#include "engine/kv/backup/encoder.h"

#include <utility>

#include "engine/base/status.h"

namespace pangolin::kv {

void AppendEntry(EntryKind kind, std::initializer_list<std::string_view> body, std::string& out) {
  size_t body_bytes = 0;
  for (const std::string_view part : body) body_bytes += part.size();
  PGL_CHECK(body_bytes <= kMaxEntryBytes);
  const auto word = static_cast<uint32_t>(body_bytes << 8 | static_cast<uint8_t>(kind));
  out.append(AsText(BytesOf(word)));
  for (const std::string_view part : body) out.append(part);
}

absl::Status Encoder::AddSome(Reader& reader, const RecordView& record, ReadBuffer& buffer,
                              std::string& out) {
  absl::Status status =
      in_value_ ? AddPiece(reader, record, buffer, out) : AddHead(reader, record, out);
  if (status.ok() && !in_value_) ++counts_.keys;
  if (!IsLostOrUnreadable(status)) return status;
  AddLostKey(record.key, out);
  return absl::OkStatus();
}

// A reader knows that a value has ended by its size. So sizes are checked before anything is
// written: a value that looks whole can no longer be withdrawn.
absl::Status Encoder::AddHead(const Reader& reader, const RecordView& record, std::string& out) {
  const RecordHeader& header = record.header;
  const bool has_pieces = header.piece_count > 0;
  if (header.version == 0 || record.tail.size() > header.value_bytes ||
      has_pieces == (record.tail.size() == header.value_bytes)) {
    return Inconsistent(ObjectId::kNull);
  }
  const RecordEntry entry{header.version, reader.UnixExpiry(header.expire_unix_millis),
                          header.value_bytes, header.key_bytes};
  AppendEntry(EntryKind::kRecord,
              {AsText(BytesOf(entry)), record.key, has_pieces ? std::string_view() : record.tail},
              out);
  in_value_ = has_pieces;
  next_piece_ = 0;
  value_offset_ = 0;
  return absl::OkStatus();
}

absl::Status Encoder::AddPiece(Reader& reader, const RecordView& record, ReadBuffer& buffer,
                               std::string& out) {
  if (next_piece_ >= record.header.piece_count) return Inconsistent(ObjectId::kNull);
  const ObjectId id = record.piece(next_piece_);
  PGL_ASSIGN_OR_RETURN(const ObjectView object, reader.Object(id, buffer));
  const std::optional<PieceView> piece = PieceView::Parse(object);
  if (!piece || piece->key != record.key || piece->value_offset != value_offset_ ||
      object.bytes.size() > kMaxSlotObjectBytes) {
    return Inconsistent(id);
  }
  const bool last = ++next_piece_ == record.header.piece_count;
  value_offset_ += piece->part.size();
  const size_t with_tail = value_offset_ + record.tail.size();
  if (with_tail > record.header.value_bytes || last != (with_tail == record.header.value_bytes)) {
    return Inconsistent(id);
  }
  AppendEntry(EntryKind::kMore, {piece->part, last ? record.tail : std::string_view()}, out);
  in_value_ = !last;
  return absl::OkStatus();
}

void Encoder::Withdraw(std::string& out) {
  if (std::exchange(in_value_, false)) AppendEntry(EntryKind::kWithdraw, {}, out);
}

void Encoder::AddLostKey(std::string_view key, std::string& out) {
  Withdraw(out);
  AppendEntry(EntryKind::kLostKey, {key}, out);
  ++counts_.lost_keys;
}

void Encoder::AddLostRange(std::string_view first, std::string_view end, std::string& out) {
  Withdraw(out);
  const auto first_bytes = static_cast<uint32_t>(first.size());
  AppendEntry(EntryKind::kLostRange, {AsText(BytesOf(first_bytes)), first, end}, out);
  ++counts_.lost_ranges;
}

}  // namespace pangolin::kv
