#include "engine/kv/backup/decoder.h"

#include <algorithm>

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

// Takes a T from the front of `body`, if it is long enough.
template <typename T>
std::optional<T> TakeFront(std::string_view& body) {
  if (body.size() < sizeof(T)) return std::nullopt;
  const T value = LoadAs<T>(AsBytes(body).data());
  body.remove_prefix(sizeof(T));
  return value;
}

}  // namespace

absl::StatusOr<Decoder::Entry> Decoder::ReadEntry() {
  for (;;) {
    PGL_ASSIGN_OR_RETURN(const std::string_view head, frames_.Read(sizeof(uint32_t)));
    const auto word = LoadAs<uint32_t>(AsBytes(head).data());
    if (word >> 8 > kMaxEntryBytes) return frames_.Damaged("an entry is too long");
    PGL_ASSIGN_OR_RETURN(const std::string_view body, frames_.Read(word >> 8));
    const auto kind = static_cast<EntryKind>(word & 0xff);
    if (kind < EntryKind::kFirstOptional) return Entry{kind, body};
  }
}

absl::StatusOr<BeginEntry> Decoder::Begin() {
  PGL_RETURN_IF_ERROR(frames_.ReadPreamble());
  PGL_ASSIGN_OR_RETURN(Entry entry, ReadEntry());
  const std::optional<BeginEntry> begin = TakeFront<BeginEntry>(entry.body);
  if (entry.kind != EntryKind::kBegin || !begin) return frames_.Damaged("it has no beginning");
  source_room_ = TakeFront<SourceRoom>(entry.body);
  last_version_ = begin->last_version;
  report_.totals.keys_expected = begin->keys_expected;
  report_.taken_unix_millis = begin->taken_unix_millis;
  report_.source_uuid.assign(begin->pool_uuid.begin(), std::ranges::find(begin->pool_uuid, '\0'));
  return *begin;
}

absl::StatusOr<std::optional<StampedRecord>> Decoder::Next() {
  while (!report_.totals.done) {
    PGL_ASSIGN_OR_RETURN(const Entry entry, ReadEntry());
    if (entry.kind == EntryKind::kRecord) {
      PGL_ASSIGN_OR_RETURN(std::optional<StampedRecord> record, ReadRecord(entry.body));
      if (record) return record;
    } else if (entry.kind == EntryKind::kLostKey) {
      NoteLostKey(entry.body);
    } else if (entry.kind == EntryKind::kLostRange) {
      PGL_RETURN_IF_ERROR(NoteLostRange(entry.body));
    } else if (entry.kind == EntryKind::kEnd) {
      PGL_RETURN_IF_ERROR(End(entry.body));
    } else {
      return frames_.Damaged("an entry is unknown or out of place");
    }
  }
  return std::nullopt;
}

absl::StatusOr<std::optional<StampedRecord>> Decoder::ReadRecord(std::string_view body) {
  const std::optional<RecordEntry> head = TakeFront<RecordEntry>(body);
  if (!head || head->key_bytes == 0 || head->key_bytes > std::min(kMaxKeyBytes, body.size()) ||
      head->value_bytes > kMaxValueBytes || head->version == 0 || head->version > last_version_) {
    return frames_.Damaged("a record is impossible");
  }
  StampedRecord record{.key = std::string(body.substr(0, head->key_bytes)),
                       .stamp = {head->version, head->expire_unix_millis}};
  record.value.reserve(head->value_bytes);
  record.value.append(body.substr(head->key_bytes));
  while (record.value.size() < head->value_bytes) {
    PGL_ASSIGN_OR_RETURN(const Entry entry, ReadEntry());
    if (entry.kind == EntryKind::kWithdraw) return std::nullopt;
    if (entry.kind != EntryKind::kMore) return frames_.Damaged("a value is unfinished");
    record.value.append(entry.body);
  }
  if (record.value.size() > head->value_bytes) return frames_.Damaged("a value is too long");
  ++report_.totals.keys_copied;
  return record;
}

void Decoder::NoteLostKey(std::string_view body) {
  if (++report_.totals.keys_lost <= RestoreReport::kMaxNamed) {
    report_.lost_keys.emplace_back(body.substr(0, kMaxKeyBytes));
  }
}

absl::Status Decoder::NoteLostRange(std::string_view body) {
  const std::optional<uint32_t> first_bytes = TakeFront<uint32_t>(body);
  if (!first_bytes || *first_bytes > body.size()) return frames_.Damaged("a range is impossible");
  if (++report_.totals.lost_index_nodes <= RestoreReport::kMaxNamed) {
    report_.lost_ranges.emplace_back(body.substr(0, std::min<size_t>(*first_bytes, kMaxKeyBytes)),
                                     body.substr(*first_bytes, kMaxKeyBytes));
  }
  return absl::OkStatus();
}

absl::Status Decoder::End(std::string_view body) {
  BackupProgress& totals = report_.totals;
  if (TakeFront<BackupCounts>(body) !=
      BackupCounts{totals.keys_copied, totals.keys_lost, totals.lost_index_nodes}) {
    return frames_.Damaged("its totals do not match its entries");
  }
  PGL_RETURN_IF_ERROR(frames_.ExpectEnd());
  totals.done = true;
  return absl::OkStatus();
}

}  // namespace pangolin::kv
