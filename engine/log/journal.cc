#include "engine/log/journal.h"

#include <algorithm>

#include "engine/base/status.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"

namespace pangolin {

std::optional<uint32_t> Journal::Reserve(const Lane& lane, uint64_t record_bytes) {
  if (area_.is_loan()) return ReserveOnLoan(record_bytes);
  if (lane.flushed_ranges > max_lane_ranges_) return std::nullopt;
  const uint64_t start = tail_.fetch_add(record_bytes, std::memory_order_relaxed);
  if (start + record_bytes > area_.positions.length) return std::nullopt;
  return static_cast<uint32_t>(area_.positions.offset + start);
}

// A loan is not cached, so whoever comes first to a page blanks it and spares the read. If a page
// with earlier records cannot be read any more, the rest of it is left a gap.
std::optional<uint32_t> Journal::ReserveOnLoan(uint64_t record_bytes) {
  const std::scoped_lock lock(placing_);
  uint64_t start = tail_;
  const auto holds = [&](Range page) { return volume_.media.Hold(page); };
  if (start % kPageBytes != 0 && !std::ranges::all_of(area_.CopiesOf({start, 1}), holds)) {
    start = RoundUp(start, kPageBytes);
  }
  if (start + record_bytes > area_.positions.length) return std::nullopt;
  for (uint64_t at = RoundUp(start, kPageBytes); at < start + record_bytes; at += kPageBytes) {
    for (const Range page : area_.CopiesOf({at, kPageBytes})) backlog_->HoldBlank(page.offset);
  }
  tail_ = start + record_bytes;
  return static_cast<uint32_t>(start);
}

bool Journal::HoldPlace(Range pages) {
  const auto holds = [&](uint64_t page) {
    return volume_.media.Hold({page, kPageBytes}) || !MayComeBack(volume_, page);
  };
  for (uint64_t page = pages.offset; page < pages.end(); page += kPageBytes) {
    const uint64_t second = page + volume_.geometry.mirror_distance();
    if (!holds(page) || (volume_.features.mirrored_log && !holds(second))) return false;
  }
  return true;
}

uint32_t Journal::ChecksumOf(const LogArea& area, uint32_t position, Bytes header_and_body) const {
  return volume_.sums.Sum(area.offset + position,
                          header_and_body.subspan(sizeof(LogHeader::checksum)));
}

absl::Status Journal::StreamRecord(const LogArea& area, uint32_t position, Bytes record,
                                   StreamCopy stream) {
  const uint64_t first = area.offset + position;
  PGL_RETURN_IF_ERROR(stream(volume_, first, record));
  if (!volume_.features.mirrored_log) return absl::OkStatus();
  return stream(volume_, first + area.distance, record);
}

absl::Status Journal::Append(Lane& lane, uint32_t position, MutableBytes record,
                             uint32_t body_bytes, uint32_t flags) {
  // The lane's last commits go out under this one's fence, which spares the checkpoint the work. A
  // fence waits about as long for many lines as for one, so they go in batches.
  constexpr uint64_t kFlushBatchBytes = 16 * kKiB;
  if (lane.unflushed_log_bytes >= kFlushBatchBytes) {
    volume_.media.Flush(lane.unflushed);
    lane.flushed_ranges += lane.unflushed.size();
    lane.unflushed.clear();
    lane.unflushed_log_bytes = 0;
  }
  lane.unflushed_log_bytes += record.size();

  LogHeader header{.body_bytes = body_bytes,
                   .epoch = epoch(),
                   .position = position,
                   .previous_end = lane.previous_end,
                   .flags = flags,
                   .earlier_records = earlier_records_};
  StoreAs(record.data(), header);
  header.checksum = ChecksumOf(area_, position, record.first(sizeof header + body_bytes));
  StoreAs(record.data(), header.checksum);
  PGL_RETURN_IF_ERROR(StreamRecord(area_, position, record, StreamMetadata));
  lane.previous_end = position + record.size();
  ++lane.records;

  const std::array<Range, 2> copies = area_.CopiesOf({position, record.size()});
  return volume_.Fence(std::span(copies).first(volume_.features.mirrored_log ? 2 : 1));
}

absl::Status Journal::Mend(const Pause& pause, Range range, bool report) {
  const uint64_t distance = volume_.geometry.mirror_distance();
  bool mended = false;
  for (uint64_t page = range.offset; page < range.end(); page += kPageBytes) {
    const RepairClock clock;
    Page first;
    Page second;
    const bool first_read = ReadMetadataPage(volume_, page, first);
    const bool second_read = ReadMetadataPage(volume_, page + distance, second);
    const bool agree =
        volume_.features.mirrored_log ? first == second : !volume_.ledger.IsMending(page);
    if (first_read && second_read && agree) continue;
    if (UsesOwnLog()) PGL_RETURN_IF_ERROR(Checkpoint(pause));
    PGL_RETURN_IF_ERROR(
        StreamRecord(LogArea::Own(volume_.geometry), page - kLogOffset, Page{}, StreamMetadata));
    // A pool with one copy does not write the other. The ledger has the page if it stays bad.
    if (!second_read) ClearMetadataPage(volume_, page + distance).IgnoreError();
    mended = true;
    // A page that was cleared has been counted already.
    if (report && !volume_.ledger.IsMending(page) && !volume_.ledger.IsMending(page + distance)) {
      volume_.ledger.Record(
          clock.Event(FaultKind::kScribble, Region::kLog, {page, kPageBytes}, true));
    }
  }
  if (!mended) return absl::OkStatus();
  return volume_.Fence(std::array<Range, 2>{{range, {range.offset + distance, range.length}}});
}

}  // namespace pangolin
