#include "engine/kv/read/scan.h"

#include <algorithm>
#include <optional>
#include <string>
#include <utility>

#include "engine/base/status.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/read/request.h"

namespace pangolin::kv {
namespace {

// Bounds a page's work even when every key in it has expired.
constexpr size_t kMaxKeysExamined = 16384;

// Every leaf is found from the root by key, so the tree may change between any two of them.
class PageFiller {
 public:
  PageFiller(ScanCursor& cursor, size_t max_entries, size_t max_bytes, uint64_t now_millis,
             bool takes_large, Listing listing)
      : cursor_(cursor),
        options_(cursor.options),
        max_entries_(max_entries),
        max_bytes_(max_bytes),
        now_millis_(now_millis),
        takes_large_(takes_large),
        listing_(listing) {
    KeyRange range = KeyRange::Within(options_.start_key, options_.end_key, options_.prefix);
    first_ = std::move(range.first);
    if (!range.end.empty()) end_ = std::move(range.end);
    if (cursor.last_key) Pass(std::string(*cursor.last_key));
    full_ = max_entries == 0;
    if (end_ && first_ >= *end_) cursor_.done = true;
  }

  [[nodiscard]] bool finished() const { return full_ || cursor_.done; }
  [[nodiscard]] size_t examined() const { return examined_; }
  std::vector<ScanEntry>& entries() { return entries_; }
  // After an error: the key that it could not read, or else one in the part of the index.
  [[nodiscard]] std::string obstacle() const {
    if (!unread_key_.empty()) return unread_key_;
    return first_.empty() ? std::string(1, '\0') : first_;
  }

  // After an error it can be called again, and goes on where it was.
  absl::Status ReadLeaf(Reader& reader) {
    // The last key of the range may have been passed before an error.
    cursor_.done = end_ && first_ >= *end_;
    if (cursor_.done) return absl::OkStatus();
    unread_key_.clear();
    LeafSpan span;
    const std::optional<std::string> from = options_.reverse ? end_ : first_;
    PGL_RETURN_IF_ERROR(reader.Seek(from, options_.reverse, span));
    if (reader.doubts().any()) PGL_RETURN_IF_ERROR(StopShortOfDoubts(reader.doubts(), span));
    const size_t begin = span.leaf.LowerBound(span.lower ? std::max(first_, *span.lower) : first_);
    const std::optional<std::string>& bound =
        span.upper && (!end_ || *span.upper < *end_) ? span.upper : end_;
    const size_t end = bound ? span.leaf.LowerBound(*bound) : span.leaf.count();
    const size_t likely = std::min(end - std::min(begin, end), max_entries_ - entries_.size());
    const size_t first_likely = options_.reverse ? end - likely : begin;
    if (has_records()) {
      reader.PrefetchRecords(span.leaf, first_likely, first_likely + likely);
    }
    for (size_t i = begin; i < end && !full_; ++i) {
      PGL_RETURN_IF_ERROR(Take(reader, span.leaf.cell(options_.reverse ? begin + end - 1 - i : i)));
    }
    if (full_) return absl::OkStatus();
    const std::optional<std::string>& next = options_.reverse ? span.lower : span.upper;
    if (next && options_.reverse) end_ = std::min(*next, end_.value_or(*next));
    if (next && !options_.reverse) first_ = std::max(*next, first_);
    cursor_.done = !next || (end_ && first_ >= *end_);
    return absl::OkStatus();
  }

 private:
  [[nodiscard]] bool has_records() const {
    return listing_ == Listing::kEntries || listing_ == Listing::kRecords;
  }

  // Narrows the span to what comes before the next key that may be missing.
  absl::Status StopShortOfDoubts(const Doubts& doubts, LeafSpan& span) const {
    for (const KeyRanges* list : {&doubts.rebuilding, &doubts.lost}) {
      const std::span<const KeyRange> ahead = list->Overlapping({first_, end_.value_or("")});
      if (ahead.empty()) continue;
      const KeyRange& next = options_.reverse ? ahead.back() : ahead.front();
      if (options_.reverse ? next.end.empty() || (end_ && *end_ <= next.end)
                           : next.first <= first_) {
        return doubts.ConfirmAbsent(next.first);
      }
      if (options_.reverse) span.lower = std::max(next.end, span.lower.value_or(""));
      if (!options_.reverse) span.upper = std::min(next.first, span.upper.value_or(next.first));
    }
    return absl::OkStatus();
  }

  void Pass(std::string_view key) {
    cursor_.last_key = key;
    if (options_.reverse) {
      end_ = key;
    } else {
      first_.assign(key).push_back('\0');
    }
  }

  absl::Status Take(Reader& reader, Cell cell) {
    if (cell.key < first_ || (end_ && cell.key >= *end_)) {
      return reader.Doubt(ObjectId::kNull);
    }
    const bool needs_record =
        has_records() || (listing_ == Listing::kLiveKeys && cell.link.expires());
    if (needs_record) {
      if (absl::Status taken = TakeRecord(reader, cell); !taken.ok()) {
        unread_key_ = cell.key;
        return taken;
      }
      if (full_) return absl::OkStatus();
    } else {
      entries_.push_back({std::string(cell.key)});
      bytes_ += cell.key.size();
    }
    Pass(cell.key);
    full_ = ++examined_ >= kMaxKeysExamined || entries_.size() >= max_entries_ ||
            (!needs_record && bytes_ >= max_bytes_);
    return absl::OkStatus();
  }

  // Sets `full_` if the entry has to wait for the next page.
  absl::Status TakeRecord(Reader& reader, Cell cell) {
    PGL_ASSIGN_OR_RETURN(const RecordView record, reader.Record(cell.link, cell.key));
    const uint64_t expiry = record.header.expire_unix_millis;
    const bool is_raw = listing_ == Listing::kRecords;
    if (!is_raw && record.IsExpiredAt(now_millis_)) {
      reader.clock().NoteExpired(expiry);
      return reader.ConfirmExpired(cell.link.id());
    }
    const bool has_value = has_records() && !options_.keys_only;
    const size_t bytes =
        kScanEntryOverheadBytes + cell.key.size() + (has_value ? record.header.value_bytes : 0);
    cursor_.pending = !takes_large_ && bytes > max_bytes_;
    full_ = cursor_.pending || (!entries_.empty() && bytes_ + bytes > max_bytes_);
    if (full_) return absl::OkStatus();
    ScanEntry entry{.key = std::string(cell.key),
                    .version = record.header.version,
                    .expire_unix_millis = is_raw ? expiry : reader.UnixExpiry(expiry)};
    if (has_value) PGL_RETURN_IF_ERROR(reader.Value(record, entry.value));
    entries_.push_back(std::move(entry));
    bytes_ += bytes;
    return absl::OkStatus();
  }

  ScanCursor& cursor_;
  const ScanOptions& options_;
  const size_t max_entries_;
  const size_t max_bytes_;
  const uint64_t now_millis_;
  const bool takes_large_;
  const Listing listing_;
  // What is left of the range.
  std::string first_;
  std::optional<std::string> end_;

  std::vector<ScanEntry> entries_;
  std::string unread_key_;
  size_t bytes_ = 0;
  size_t examined_ = 0;
  bool full_ = false;
};

absl::StatusOr<std::vector<ScanEntry>> FillPage(Committed& store, ScanCursor& cursor,
                                                size_t max_entries, size_t max_bytes, bool may_wait,
                                                Listing listing, bool mends) {
  cursor.pending = false;
  std::string mended;
  PageFiller page(cursor, max_entries, max_bytes, store.clock().Now(), may_wait, listing);
  while (!page.finished()) {
    absl::Status status;
    ReadProgress progress;
    const auto read_leaf = [&](Reader& reader) {
      const size_t before = page.examined();
      status = page.ReadLeaf(reader);
      if (page.examined() > before) reader.NoteProgress();
    };
    if (!ReadThrough(store, read_leaf, progress, may_wait ? Patience::kAny : Patience::kBrief)) {
      cursor.pending = true;
      break;
    }
    if (mends && store.mender() != nullptr && IsLostOrUnreadable(status)) {
      cursor.pending = !may_wait;
      if (cursor.pending) break;
      const bool is_new = std::exchange(mended, page.obstacle()) != page.obstacle();
      status = is_new ? store.mender()->Mend(mended, status, false) : AfterMending(status);
    }
    if (status.ok()) continue;
    if (page.entries().empty()) return status;
    break;  // the next page meets the same error
  }
  return std::move(page.entries());
}

}  // namespace

absl::StatusOr<std::vector<ScanEntry>> ScanPage(Committed& store, ScanCursor& cursor,
                                                size_t max_entries, size_t max_bytes,
                                                bool may_wait) {
  return FillPage(store, cursor, max_entries, max_bytes, may_wait, Listing::kEntries, true);
}

absl::StatusOr<std::vector<ScanEntry>> ListKeys(Committed& store, ScanCursor& cursor,
                                                size_t max_keys, Listing listing, bool mends) {
  return FillPage(store, cursor, max_keys, kMiB, true, listing, mends);
}

absl::StatusOr<std::vector<ScanEntry>> ListRecords(Committed& store, ScanCursor& cursor,
                                                   size_t max_bytes, bool mends) {
  return FillPage(store, cursor, kMaxKeysExamined, max_bytes, true, Listing::kRecords, mends);
}

}  // namespace pangolin::kv
