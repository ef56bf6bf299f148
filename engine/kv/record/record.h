// Records, and the pieces that hold a value too large for one.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include <pangolin/store.h>

#include "engine/base/bytes.h"
#include "engine/kv/schema.h"

namespace pangolin::kv {

inline constexpr uint64_t kNever = std::numeric_limits<uint64_t>::max();
// With the longest key and the longest piece list, a record with this tail still fits a slot.
inline constexpr size_t kMaxTailBytes = 8 * kKiB;

// A record or a draft.
struct RecordView {
  // Inline, or its result would go through memory in pieces that are slow to load again.
  static std::optional<RecordView> Parse(Bytes bytes) {
    if (bytes.size() < sizeof(RecordHeader)) return std::nullopt;
    const auto fields = LoadAs<RecordHeader>(bytes.data());
    const Bytes rest = bytes.subspan(sizeof fields);
    const size_t id_bytes = fields.piece_count * sizeof(ObjectId);
    if (fields.key_bytes == 0 || fields.key_bytes > kMaxKeyBytes ||
        fields.key_bytes + id_bytes > rest.size() || fields.value_bytes > kMaxValueBytes) {
      return std::nullopt;
    }
    return RecordView{fields, AsText(rest.first(fields.key_bytes)),
                      rest.subspan(fields.key_bytes, id_bytes),
                      AsText(rest.subspan(fields.key_bytes + id_bytes))};
  }

  // Empty unless there is an object, and it is a record of this key.
  static std::optional<RecordView> Of(std::string_view key,
                                      const std::optional<ObjectView>& object) {
    std::optional<RecordView> record =
        object && object->type == kRecordType ? Parse(object->bytes) : std::nullopt;
    if (record && record->key != key) record.reset();
    return record;
  }

  [[nodiscard]] ObjectId piece(size_t index) const {
    return LoadAs<ObjectId>(&piece_ids[index * sizeof(ObjectId)]);
  }
  [[nodiscard]] std::optional<size_t> IndexOfPiece(ObjectId id) const;
  [[nodiscard]] size_t size_bytes() const {
    return sizeof header + key.size() + piece_ids.size() + tail.size();
  }
  [[nodiscard]] bool IsExpiredAt(uint64_t unix_millis) const {
    return header.expire_unix_millis != 0 && header.expire_unix_millis <= unix_millis;
  }

  RecordHeader header;
  std::string_view key;
  Bytes piece_ids;
  std::string_view tail;
};

inline Link LinkTo(ObjectId id, const RecordView& record) {
  return Link(id, record.header.expire_unix_millis != 0, record.header.piece_count > 0);
}

struct PieceView {
  static std::optional<PieceView> Parse(ObjectView object);

  uint32_t value_offset;
  std::string_view key;
  std::string_view part;
};

// The key that a record, draft or piece belongs to.
std::optional<std::string_view> KeyOf(ObjectView object);

// Sets one id in the piece list of a record that has been parsed.
void SetPiece(MutableBytes record, size_t index, ObjectId id);

// How a value is cut up. Pieces fill their slots exactly, so only the tail leaves slack, and none
// needs more than a chunk of free space in one place.
class ValueLayout {
 public:
  ValueLayout(std::string_view key, std::string_view value);

  [[nodiscard]] size_t piece_count() const { return piece_ends_.size(); }
  [[nodiscard]] size_t record_bytes() const {
    return sizeof(RecordHeader) + key_.size() + piece_count() * sizeof(ObjectId) + value_.size() -
           PieceStart(piece_count());
  }
  [[nodiscard]] size_t piece_bytes(size_t index) const {
    return sizeof(PieceHeader) + key_.size() + piece_ends_[index] - PieceStart(index);
  }

  // Leaves the piece list null.
  void WriteRecord(MutableBytes out, uint64_t version, uint64_t expire_unix_millis) const;
  void WritePiece(size_t index, MutableBytes out) const;

 private:
  [[nodiscard]] uint32_t PieceStart(size_t index) const {
    return index == 0 ? 0 : piece_ends_[index - 1];
  }

  std::string_view key_;
  std::string_view value_;
  std::vector<uint32_t> piece_ends_;
};

}  // namespace pangolin::kv
