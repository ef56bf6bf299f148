#include "engine/log/log_scan.h"

#include <algorithm>
#include <array>
#include <optional>
#include <utility>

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
  LogWindow(Volume& volume, Range copy, uint64_t other_offset)
      : volume_(volume), offset_(copy.offset), size_(copy.length), other_offset_(other_offset) {}

  // A page that may come back, and one for which the other copy had nothing either.
  [[nodiscard]] std::optional<uint64_t> unreadable_page() const { return unreadable_page_; }
  [[nodiscard]] std::optional<uint64_t> hidden_page() const { return hidden_page_; }
  [[nodiscard]] bool met_bad_page() const { return met_bad_page_; }
  [[nodiscard]] uint64_t size() const { return size_; }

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
    constexpr uint64_t kSliceBytes = 4 * kMiB;
    if (position % kSliceBytes == 0) {
      const Range all{offset_, size_};
      volume_.media.Fetch(all.Intersect({offset_ + position, 2 * kSliceBytes}));
      volume_.media.Prefault(all.Intersect({offset_ + position, kSliceBytes}));
    }
    if (ReadMetadataPage(volume_, offset_ + position, out)) return;
    met_bad_page_ = true;
    const bool stood_in = ReadMetadataPage(volume_, other_offset_ + position, out);
    if (!MayComeBack(volume_, offset_ + position)) return;
    unreadable_page_ = offset_ + position;
    if (!stood_in) hidden_page_ = unreadable_page_;
  }

  Volume& volume_;
  const uint64_t offset_;
  const uint64_t size_;
  const uint64_t other_offset_;
  bool met_bad_page_ = false;
  std::optional<uint64_t> unreadable_page_;
  std::optional<uint64_t> hidden_page_;
  uint64_t start_ = 0;
  std::vector<std::byte> pages_;
};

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

class LogScan {
 public:
  LogScan(Volume& volume, const Journal& journal)
      : volume_(volume), journal_(journal), checkpoint_(journal.last_checkpoint()) {}

  LogContents Run() {
    Scan(LogArea::Own(volume_.geometry));
    for (const LogLoan loan : checkpoint_.loans) {
      if (loan.chunks != 0) Scan(LogArea::Lent(volume_.geometry, loan));
    }
    std::ranges::stable_sort(contents_.records, {},
                             [&](const FoundRecord& record) { return IndexOf(record.header()); });
    for (size_t index = 1; index < kMaxEpochs; ++index) {
      if (epochs_[index].earlier_records > epochs_[index - 1].record_ends.size()) NoteLoss();
    }
    // After a clean shutdown the log is empty, whatever it holds.
    if (const auto page = contents_.loss.ok() ? hidden_page_ : unreadable_page_;
        page && checkpoint_.clean_shutdown == 0) {
      contents_.unreadable = UnreadablePageError(*page);
    }
    return std::move(contents_);
  }

 private:
  struct Epoch {
    absl::flat_hash_set<uint32_t> record_ends;
    uint32_t earlier_records = 0;
  };

  [[nodiscard]] uint64_t IndexOf(const LogHeader& header) const {
    return header.epoch - checkpoint_.epoch;
  }
  [[nodiscard]] bool Belongs(const LogHeader& header, const LogArea& area, uint32_t at) const {
    return header.position == at && IndexOf(header) < checkpoint_.epoch_count() &&
           (area.is_loan() ? checkpoint_.loans[IndexOf(header)] == area.loan
                           : checkpoint_.loans[IndexOf(header)].chunks == 0);
  }

  void NoteLoss() {
    contents_.loss.Update(absl::DataLossError("both copies of a log record are damaged"));
  }

  // Sets `has_header` if a record was at least begun here.
  std::optional<Bytes> RecordAt(const LogArea& area, LogWindow& copy, uint32_t position,
                                bool& has_header) {
    const auto header = LoadAs<LogHeader>(copy.At(position, sizeof(LogHeader)).data());
    if (!Belongs(header, area, position)) return std::nullopt;
    has_header = true;
    const uint64_t length = sizeof header + header.body_bytes;
    if (length > copy.size() - position) return std::nullopt;
    checked_bytes_ += length;
    const Bytes stored = copy.At(position, RoundUp(length, kLogAlignment));
    if (header.checksum != journal_.ChecksumOf(area, position, stored.first(length))) {
      return std::nullopt;
    }
    return stored;
  }

  // A lane that crashed in mid-commit leaves a gap, and other lanes' records may follow it.
  void Scan(const LogArea& area) {
    auto [first, second] = area.CopiesOf(area.positions);
    if (!volume_.features.mirrored_log) second = first;
    std::array<LogWindow, 2> copies{
        {{volume_, first, second.offset}, {volume_, second, first.offset}}};
    const auto agree = [&](uint32_t position, uint64_t length) {
      return SameBytes(copies[0].At(position, length), copies[1].At(position, length));
    };
    const bool has_loans = checkpoint_.loans != decltype(checkpoint_.loans){};
    checked_bytes_ = 0;
    for (uint32_t position = 0; position < area.positions.length;) {
      if (checked_bytes_ > kMaxCheckedLogs * area.positions.length) {
        contents_.loss.Update(absl::DataLossError("the log is full of false records"));
        break;
      }
      bool has_header = false;
      std::optional<Bytes> stored = RecordAt(area, copies[0], position, has_header);
      if (!stored) stored = RecordAt(area, copies[1], position, has_header);
      if (stored) {
        FoundRecord record{.area = area, .stored = {stored->begin(), stored->end()}};
        record.in_both_copies = area.is_loan() && agree(position, stored->size());
        position += stored->size();
        Add(std::move(record));
        continue;
      }
      contents_.met_torn_record |= has_header;
      if (has_loans && (has_header || (!area.is_loan() && !agree(position, kLogAlignment)))) {
        for (const Range line : area.CopiesOf({position, kLogAlignment})) {
          contents_.debris.push_back(line);
        }
      }
      position += kLogAlignment;
    }
    for (const LogWindow& copy : copies) {
      contents_.met_bad_page |= copy.met_bad_page();
      if (copy.hidden_page()) hidden_page_ = copy.hidden_page();
      if (copy.unreadable_page()) unreadable_page_ = copy.unreadable_page();
    }
  }

  void Add(FoundRecord record) {
    const LogHeader header = record.header();
    Epoch& epoch = epochs_[IndexOf(header)];
    if (header.previous_end != 0 && !epoch.record_ends.contains(header.previous_end)) NoteLoss();
    epoch.record_ends.insert(header.position + record.stored.size());
    epoch.earlier_records = header.earlier_records;
    const absl::Status status = Unpack(record);
    contents_.loss.Update(status);
    if (IsUnreadable(status)) contents_.unreadable = status;
    if (status.ok()) contents_.records.push_back(std::move(record));
  }

  // A checkpoint follows each record with overflow, so each lane has at most one.
  absl::Status Unpack(FoundRecord& record) {
    const LogHeader header = record.header();
    const Bytes body = record.entries();
    if (header.flags == LogHeader::kOverflow && body.size() % sizeof(OverflowPiece) == 0 &&
        ++overflow_count_ <= 2 * Journal::kLaneCount) {
      for (size_t at = 0; at < body.size(); at += sizeof(OverflowPiece)) {
        record.pieces.push_back(LoadAs<OverflowPiece>(&body[at]));
      }
      PGL_ASSIGN_OR_RETURN(record.overflow, ReadOverflow(volume_, record.pieces));
    } else if (header.flags != 0) {
      return absl::DataLossError("a log record has an impossible header");
    }
    for (Bytes rest = record.entries(); !rest.empty();) {
      if (!IsSound(volume_.geometry, TakeEntry(rest))) {
        return absl::DataLossError("a log record has an impossible entry");
      }
    }
    return absl::OkStatus();
  }

  Volume& volume_;
  const Journal& journal_;
  const CheckpointPage& checkpoint_;
  LogContents contents_;
  std::array<Epoch, kMaxEpochs> epochs_;
  uint64_t checked_bytes_ = 0;
  size_t overflow_count_ = 0;
  std::optional<uint64_t> hidden_page_;
  std::optional<uint64_t> unreadable_page_;
};

}  // namespace

LogContents ScanLog(Volume& volume, const Journal& journal) {
  return LogScan(volume, journal).Run();
}

}  // namespace pangolin
