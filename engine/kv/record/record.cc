#include "engine/kv/record/record.h"

#include <algorithm>
#include <cstring>

namespace pangolin::kv {
namespace {

// The largest object of at most `limit` bytes that leaves no slack in its slot.
uint64_t LargestExactFit(uint64_t limit) {
  if (limit >= kMaxSlotObjectBytes) return kMaxSlotObjectBytes;
  uint64_t fit = Pool::CapacityFor(limit / 2);
  while (Pool::CapacityFor(fit + 1) <= limit) fit = Pool::CapacityFor(fit + 1);
  return fit;
}

}  // namespace

std::optional<size_t> RecordView::IndexOfPiece(ObjectId id) const {
  for (size_t index = 0; index < header.piece_count; ++index) {
    if (piece(index) == id) return index;
  }
  return std::nullopt;
}

std::optional<PieceView> PieceView::Parse(ObjectView object) {
  if (object.type != kPieceType || object.bytes.size() < sizeof(PieceHeader)) return std::nullopt;
  const auto header = LoadAs<PieceHeader>(object.bytes.data());
  const std::string_view rest = AsText(object.bytes.subspan(sizeof header));
  if (header.key_bytes > rest.size()) return std::nullopt;
  return PieceView{header.value_offset, rest.substr(0, header.key_bytes),
                   rest.substr(header.key_bytes)};
}

std::optional<std::string_view> KeyOf(ObjectView object) {
  if (const std::optional<PieceView> piece = PieceView::Parse(object)) return piece->key;
  if (object.type != kRecordType && object.type != kDraftType) return std::nullopt;
  const std::optional<RecordView> record = RecordView::Parse(object.bytes);
  if (!record) return std::nullopt;
  return record->key;
}

void SetPiece(MutableBytes record, size_t index, ObjectId id) {
  const auto header = LoadAs<RecordHeader>(record.data());
  StoreAs(&record[sizeof header + header.key_bytes + index * sizeof id], id);
}

ValueLayout::ValueLayout(std::string_view key, std::string_view value) : key_(key), value_(value) {
  const size_t overhead = sizeof(PieceHeader) + key.size();
  for (size_t end = 0; value.size() - end > kMaxTailBytes;) {
    end += LargestExactFit(overhead + value.size() - end) - overhead;
    piece_ends_.push_back(end);
  }
}

void ValueLayout::WriteRecord(MutableBytes out, uint64_t version,
                              uint64_t expire_unix_millis) const {
  StoreAs(out.data(), RecordHeader{.version = version,
                                   .expire_unix_millis = expire_unix_millis,
                                   .value_bytes = static_cast<uint32_t>(value_.size()),
                                   .key_bytes = static_cast<uint16_t>(key_.size()),
                                   .piece_count = static_cast<uint16_t>(piece_count())});
  std::byte* next = CopyTo(out.data() + sizeof(RecordHeader), AsBytes(key_));
  next = std::fill_n(next, piece_count() * sizeof(ObjectId), std::byte{0});
  CopyTo(next, AsBytes(value_.substr(PieceStart(piece_count()))));
}

void ValueLayout::WritePiece(size_t index, MutableBytes out) const {
  const uint32_t start = PieceStart(index);
  StoreAs(out.data(), PieceHeader{start, static_cast<uint16_t>(key_.size())});
  CopyTo(CopyTo(out.data() + sizeof(PieceHeader), AsBytes(key_)),
         AsBytes(value_.substr(start, piece_ends_[index] - start)));
}

}  // namespace pangolin::kv
