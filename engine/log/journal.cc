#include "engine/log/journal.h"

#include <algorithm>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/log/chunk_table.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"

namespace pangolin {
namespace {

// Replay takes a page fault for each range, so in a large pool a full log would be slow to recover.
// On persistent memory a checkpoint has little to do but the chunk table, and may come as often as
// that stays a small part of the work. On a disk it writes every dirty page, so it waits.
uint64_t MaxLaneRanges(const Volume& volume, uint64_t table_pages_written) {
  if (volume.media.durability() == Durability::kMsync) return std::numeric_limits<uint64_t>::max();
  return 4096 + 64 * table_pages_written + volume.geometry.chunk_count() / kEntriesPerTablePage;
}

}  // namespace

Journal::Pause::Pause(Journal& journal) : journal_(journal) {
  for (Lane& lane : journal_.lanes_) lane.gate.lock();
}

Journal::Pause::~Pause() {
  for (Lane& lane : journal_.lanes_) lane.gate.unlock();
}

absl::Status Journal::Format(const CheckpointPage& first) {
  checkpoint_ = first;
  return Checkpoint(Pause(*this), true);
}

absl::Status Journal::Load() {
  // The checkpoints on either side of a clean one have the same anchors and zones.
  if (!page_.Load(offsetof(CheckpointPage, anchors))) {
    if (page_.may_be_hidden()) return UnreadableError("the checkpoint; try again when it does");
    return absl::DataLossError("all four copies of the checkpoint are damaged");
  }
  checkpoint_ = LoadAs<CheckpointPage>(page_.contents().data());
  for (size_t i = 0; i < kAnchorCount; ++i) anchors_[i].word = checkpoint_.anchors[i];
  return absl::OkStatus();
}

absl::Status Journal::RestoreCheckpoint(const Pause& /*pause*/, bool report) {
  return page_.Restore(report);
}

std::optional<uint32_t> Journal::Reserve(const Lane& lane, uint64_t record_bytes) {
  if (lane.flushed_ranges > max_lane_ranges_) return std::nullopt;
  const uint64_t position = tail_.fetch_add(record_bytes, std::memory_order_relaxed);
  if (position + record_bytes > volume_.superblock.log_bytes) return std::nullopt;
  return static_cast<uint32_t>(position);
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

uint32_t Journal::ChecksumOf(uint32_t position, Bytes header_and_body) const {
  return volume_.sums.Sum(kLogOffset + position,
                          header_and_body.subspan(sizeof(LogHeader::checksum)));
}

absl::Status Journal::StreamRecord(uint32_t position, Bytes record, StreamCopy stream) {
  const uint64_t first = kLogOffset + position;
  PGL_RETURN_IF_ERROR(stream(volume_, first, record));
  if (!volume_.features.mirrored_log) return absl::OkStatus();
  return stream(volume_, first + volume_.geometry.mirror_distance(), record);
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
                   .flags = flags};
  StoreAs(record.data(), header);
  header.checksum = ChecksumOf(position, record.first(sizeof header + body_bytes));
  StoreAs(record.data(), header.checksum);
  PGL_RETURN_IF_ERROR(StreamRecord(position, record, StreamMetadata));
  lane.previous_end = position + record.size();

  const uint64_t first = kLogOffset + position;
  const std::array<Range, 2> copies{
      {{first, record.size()}, {first + volume_.geometry.mirror_distance(), record.size()}}};
  return volume_.Fence(std::span(copies).first(volume_.features.mirrored_log ? 2 : 1));
}

absl::Status Journal::Checkpoint(const Pause& /*pause*/, bool clean_shutdown) {
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  // A fence covers only its own thread's flushes, so this thread flushes for every lane.
  for (Lane& lane : lanes_) {
    volume_.media.Flush(lane.unflushed);
    lane.unflushed.clear();
    lane.flushed_ranges = 0;
    lane.previous_end = 0;
  }
  PGL_ASSIGN_OR_RETURN(const uint64_t table_pages, WriteChunkTable(volume_));
  max_lane_ranges_ = MaxLaneRanges(volume_, table_pages);
  PGL_RETURN_IF_ERROR(volume_.FenceAll());
  if (volume_.ledger.TakeDeferralsChanged()) PGL_RETURN_IF_ERROR(volume_.SaveLedger());

  ++checkpoint_.epoch;
  checkpoint_.clean_shutdown = clean_shutdown ? 1 : 0;
  for (size_t i = 0; i < kAnchorCount; ++i) checkpoint_.anchors[i] = anchor(i);
  PGL_RETURN_IF_ERROR(page_.Write(BytesOf(checkpoint_)));
  tail_.store(0, std::memory_order_relaxed);
  return absl::OkStatus();
}

// A checkpoint that fails leaves the pool read-only, so no later one can name these zones.
absl::Status Journal::CheckpointZones(const Pause& pause, std::span<const uint32_t> zone_chunks,
                                      uint64_t pool_bytes) {
  checkpoint_.pool_bytes = pool_bytes;
  checkpoint_.zone_count = zone_chunks.size();
  std::ranges::copy(zone_chunks, checkpoint_.zone_chunks.begin());
  return Checkpoint(pause);
}

absl::Status Journal::MakeRoom(uint64_t full_epoch) {
  const Pause pause(*this);
  return epoch() == full_epoch ? Checkpoint(pause) : absl::OkStatus();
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
    if (!is_empty()) PGL_RETURN_IF_ERROR(Checkpoint(pause));
    PGL_RETURN_IF_ERROR(StreamRecord(page - kLogOffset, Page{}, StreamMetadata));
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
