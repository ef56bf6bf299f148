#include "engine/kv/replica/log_reader.h"

#include <algorithm>
#include <utility>

#include "engine/base/status.h"
#include "engine/kv/read/scan.h"

namespace pangolin::kv {
namespace {

absl::Status Gone() { return absl::OutOfRangeError("the history no longer reaches back so far"); }

uint64_t EndOf(const BlockHeader& first) {
  return first.number + (first.entry_bytes == kOmittedEntry ? 1 : BlocksFor(first.entry_bytes));
}

ShippedEntry CopyOf(const Entry& entry, uint32_t tag) {
  ShippedEntry copy{tag, entry.first, entry.end, entry.is_break ? "" : entry.bytes};
  for (const auto& [offset, value] : entry.values) copy.values.push_back(*value);
  return copy;
}

}  // namespace

absl::StatusOr<std::vector<StoredChange>> ParseChanges(std::string_view bytes) {
  std::vector<StoredChange> changes;
  while (!bytes.empty()) {
    const std::optional<StoredChange> change = StoredChange::Parse(bytes);
    if (!change) return absl::InvalidArgumentError("an entry of the log makes no sense");
    bytes.remove_prefix(changes.emplace_back(*change).stored_bytes());
  }
  return changes;
}

LogPosition LogReader::head() const {
  const Position shown = history_.feed().marks().shown;
  const bool has_log = history_.membership().exists() && shown.tag != 0 &&
                       history_.membership().start().block <= shown.block;
  return has_log ? LogPosition{shown.tag, shown.block} : LogPosition();
}

// An entry's last block is written with its commit, and an epoch gives each number to one entry.
absl::Status LogReader::Confirm(LogPosition position) const {
  const Feed::Marks marks = history_.feed().marks();
  const Position start = history_.membership().start();
  const auto is = [&](const Position& known) {
    return position == LogPosition{known.tag, known.block};
  };
  absl::Status foreign = absl::NotFoundError("the position is not one of this log");
  if (position.tag == 0 || position.number > marks.shown.block) return foreign;
  if (position.number < start.block) return Gone();
  if (is(marks.shown) || is(marks.floor) || is(start)) return absl::OkStatus();
  // What follows is in memory, so damage to the ring need not cost the reader its place.
  if (position.number > marks.floor.block && position.tag == marks.shown.tag) {
    return absl::OkStatus();
  }
  PGL_ASSIGN_OR_RETURN(const BlockHeader header, history_.ring().HeaderAt(position.number - 1));
  if (header.number >= position.number) return Gone();
  const bool vouches = header.number == position.number - 1 && header.tag == position.tag;
  return vouches ? absl::OkStatus() : foreign;
}

absl::StatusOr<std::optional<ShippedEntry>> LogReader::NextInPool(uint64_t number,
                                                                  uint64_t end) const {
  const Ring& ring = history_.ring();
  for (; number < end; ++number) {
    PGL_ASSIGN_OR_RETURN(const BlockHeader header, ring.HeaderAt(number));
    if (header.number > number) return Gone();
    if (header.number != number || header.entry_bytes == 0) continue;
    ShippedEntry entry{header.tag, number, EndOf(header)};
    if (header.entry_bytes != kOmittedEntry) {
      PGL_RETURN_IF_ERROR(ring.Read(number, header.tag, 0, header.entry_bytes, entry.changes));
    }
    return entry;
  }
  return std::nullopt;
}

// Nothing follows an entry with large values until every member has it. So where the ring lacks
// one, the key still has it, unless the same entry has changed the key again.
absl::Status LogReader::AddValues(ShippedEntry& entry) const {
  PGL_ASSIGN_OR_RETURN(const std::vector<StoredChange> changes, ParseChanges(entry.changes));
  for (auto change = changes.begin(); change != changes.end(); ++change) {
    if (!change->is_ahead) continue;
    std::string& value = entry.values.emplace_back();
    if (change->value_block != 0 &&
        history_.ring().Read(change->value_block, entry.tag, 0, change->value_bytes, value).ok()) {
      continue;
    }
    value.clear();
    const auto same_key = [&](const StoredChange& later) { return later.key == change->key; };
    if (std::any_of(change + 1, changes.end(), same_key)) continue;
    const KeyRange only = KeyRange::Only(change->key);
    ScanCursor cursor{{.start_key = only.first, .end_key = only.end}};
    PGL_ASSIGN_OR_RETURN(std::vector<ScanEntry> found, ListRecords(store_, cursor, 0, false));
    if (found.empty() || found[0].version != change->version) return Gone();
    value = std::move(found[0].value);
  }
  return absl::OkStatus();
}

absl::Status LogReader::Read(LogPosition after, size_t max_bytes,
                             std::vector<ShippedEntry>& entries) const {
  PGL_RETURN_IF_ERROR(Confirm(after));
  Feed& feed = history_.feed();
  Entries in_memory;
  size_t bytes = 0;
  for (uint64_t at = after.number; bytes < max_bytes; at = entries.back().end) {
    const Feed::Marks marks = in_memory.empty() ? feed.Read({at}, in_memory) : Feed::Marks();
    if (!in_memory.empty()) {
      entries.push_back(CopyOf(*in_memory.back(), feed.tag()));
      in_memory.pop_back();
    } else {
      PGL_ASSIGN_OR_RETURN(std::optional<ShippedEntry> entry, NextInPool(at, marks.floor.block));
      // The floor lies just past an entry.
      if (!entry) return at < marks.floor.block ? Gone() : absl::OkStatus();
      PGL_RETURN_IF_ERROR(AddValues(*entry));
      entries.push_back(*std::move(entry));
    }
    bytes += sizeof(ShippedEntry) + entries.back().changes.size();
    for (const std::string& value : entries.back().values) bytes += value.size();
  }
  return absl::OkStatus();
}

std::optional<LogPosition> LogReader::LastUpTo(LogPosition limit) const {
  const LogPosition last = head();
  if (last.tag == 0) return std::nullopt;
  if (last <= limit) return last;
  const Position start = history_.membership().start();
  for (uint64_t number = last.number; number-- > start.block;) {
    const absl::StatusOr<BlockHeader> header = history_.ring().HeaderAt(number);
    if (!header.ok() || header->number > number) return std::nullopt;
    if (header->number != number || header->entry_bytes == 0) continue;
    if (const LogPosition end{header->tag, EndOf(*header)}; end <= limit) return end;
  }
  const LogPosition first{start.tag, start.block};
  return first <= limit ? std::optional(first) : std::nullopt;
}

}  // namespace pangolin::kv
