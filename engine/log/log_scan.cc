#include "engine/log/log_scan.h"

#include <algorithm>
#include <array>
#include <optional>

#include <absl/container/flat_hash_set.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/log/log_entry.h"
#include "engine/log/overflow.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"

namespace pangolin {
namespace {

// A header whose record fails its checksum costs the record's length to reject. A crash leaves one
// such record a lane, so a log that takes more checking than this is no product of ours.
constexpr uint64_t kMaxCheckedLogs = 8;

// One copy of the log, read from front to back. It holds only the pages in view, because touching
// enough new memory for all of it would take longer than the scan does.
class LogWindow {
 public:
  LogWindow(Volume& volume, uint64_t offset, uint64_t other_offset)
      : volume_(volume), offset_(offset), other_offset_(other_offset) {
    volume.media.Prefault({offset, size()});
  }

  // A page that may come back, and one for which the other copy had nothing either.
  [[nodiscard]] std::optional<uint64_t> unreadable_page() const { return unreadable_page_; }
  [[nodiscard]] std::optional<uint64_t> hidden_page() const { return hidden_page_; }
  [[nodiscard]] uint64_t size() const { return volume_.superblock.log_bytes; }

  // Valid until the next call, whose position must be no lower.
  Bytes At(uint64_t position, uint64_t length) {
    while (start_ + pages_.size() < position + length) {
      const uint64_t passed = std::min(RoundDown(position - start_, kPageBytes), pages_.size());
      pages_.erase(pages_.begin(), pages_.begin() + static_cast<std::ptrdiff_t>(passed));
      start_ += passed;
      const uint64_t next = start_ + pages_.size();
      pages_.resize(pages_.size() + kPageBytes);
      ReadPage(next, MutableBytes(pages_).last(kPageBytes));
    }
    return Bytes(pages_).subspan(position - start_, length);
  }

 private:
  // A record may lie across a bad page in each copy.
  void ReadPage(uint64_t position, MutableBytes out) {
    if (ReadMetadataPage(volume_, offset_ + position, out)) return;
    const bool stood_in = ReadMetadataPage(volume_, other_offset_ + position, out);
    if (!MayComeBack(volume_, offset_ + position)) return;
    unreadable_page_ = offset_ + position;
    if (!stood_in) hidden_page_ = unreadable_page_;
  }

  Volume& volume_;
  const uint64_t offset_;
  const uint64_t other_offset_;
  std::optional<uint64_t> unreadable_page_;
  std::optional<uint64_t> hidden_page_;
  uint64_t start_ = 0;
  std::vector<std::byte> pages_;
};

std::optional<Bytes> RecordAt(const Journal& journal, LogWindow& copy, uint32_t position,
                              uint64_t& checked_bytes) {
  const auto header = LoadAs<LogHeader>(copy.At(position, sizeof(LogHeader)).data());
  const uint64_t length = sizeof header + header.body_bytes;
  if (header.epoch != journal.epoch() || header.position != position ||
      length > copy.size() - position) {
    return std::nullopt;
  }
  checked_bytes += length;
  const Bytes stored = copy.At(position, RoundUp(length, kLogAlignment));
  if (header.checksum != journal.ChecksumOf(position, stored.first(length))) return std::nullopt;
  return stored;
}

bool IsSound(const Geometry& geometry, const LogEntry& entry) {
  const bool is_word = entry.payload.size() == sizeof(uint64_t);
  switch (entry.kind) {
    case LogEntry::Kind::kBytes:
      return geometry.IsInRows({entry.target, entry.payload.size()});
    case LogEntry::Kind::kChunk:
      return is_word && entry.target < geometry.chunk_count() &&
             geometry.IsValidEntry(entry.target, ChunkEntry(entry.word()));
    case LogEntry::Kind::kAnchor:
      if (entry.target == LogEntry::kBeginDeferral || entry.target == LogEntry::kEndDeferral) {
        return is_word && geometry.ChunkAt(entry.word()).has_value();
      }
      return entry.anchor_change().has_value();
    case LogEntry::Kind::kInvalid:
      break;
  }
  return false;
}

// An epoch ends right after a record with overflow, so each lane has at most one.
absl::StatusOr<FoundRecord> Unpack(Volume& volume, Bytes stored, size_t& overflow_count) {
  const auto header = LoadAs<LogHeader>(stored.data());
  const Bytes body = stored.subspan(sizeof header, header.body_bytes);
  FoundRecord record{.position = header.position, .stored = {stored.begin(), stored.end()}};
  if (header.flags == 0) {
    record.entries.assign(body.begin(), body.end());
  } else if (header.flags == LogHeader::kOverflow && body.size() % sizeof(OverflowPiece) == 0 &&
             ++overflow_count <= 2 * Journal::kLaneCount) {
    for (size_t at = 0; at < body.size(); at += sizeof(OverflowPiece)) {
      record.pieces.push_back(LoadAs<OverflowPiece>(&body[at]));
    }
    PGL_ASSIGN_OR_RETURN(record.entries, ReadOverflow(volume, record.pieces));
  } else {
    return absl::DataLossError("a log record has an impossible header");
  }
  for (Bytes rest = record.entries; !rest.empty();) {
    if (!IsSound(volume.geometry, TakeEntry(rest))) {
      return absl::DataLossError("a log record has an impossible entry");
    }
  }
  return record;
}

}  // namespace

LogContents ScanLog(Volume& volume, const Journal& journal) {
  const uint64_t second =
      kLogOffset + (volume.features.mirrored_log ? volume.geometry.mirror_distance() : 0);
  std::array<LogWindow, 2> copies{{{volume, kLogOffset, second}, {volume, second, kLogOffset}}};
  const uint64_t log_bytes = volume.superblock.log_bytes;
  LogContents contents;
  absl::flat_hash_set<uint32_t> record_ends = {0};
  uint64_t checked_bytes = 0;
  size_t overflow_count = 0;

  // A lane that crashed in mid-commit leaves a gap, and other lanes' records may follow it.
  for (uint32_t position = 0; position < log_bytes;) {
    if (checked_bytes > kMaxCheckedLogs * log_bytes) {
      contents.loss.Update(absl::DataLossError("the log is full of false records"));
      break;
    }
    std::optional<Bytes> stored = RecordAt(journal, copies[0], position, checked_bytes);
    if (!stored) stored = RecordAt(journal, copies[1], position, checked_bytes);
    if (!stored) {
      position += kLogAlignment;
      continue;
    }
    if (!record_ends.contains(LoadAs<LogHeader>(stored->data()).previous_end)) {
      contents.loss.Update(absl::DataLossError("both copies of a log record are damaged"));
    }
    absl::StatusOr<FoundRecord> record = Unpack(volume, *stored, overflow_count);
    contents.loss.Update(record.status());
    if (IsUnreadable(record.status())) contents.unreadable = record.status();
    if (record.ok()) contents.records.push_back(*std::move(record));
    position += stored->size();
    record_ends.insert(position);
  }
  // After a clean shutdown the log is empty, whatever it holds.
  if (journal.last_checkpoint().clean_shutdown != 0) return contents;
  for (const LogWindow& copy : copies) {
    if (const auto page = contents.loss.ok() ? copy.hidden_page() : copy.unreadable_page()) {
      contents.unreadable = UnreadablePageError(*page);
    }
  }
  return contents;
}

}  // namespace pangolin
