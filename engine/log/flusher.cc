#include "engine/log/flusher.h"

#include <algorithm>
#include <utility>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/log/chunk_table.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"

namespace pangolin {

Flusher::Flusher(Volume& volume, std::vector<Range> unflushed)
    : volume_(volume), unflushed_(std::move(unflushed)), table_pages_(TakeChangedPages(volume)) {}

float Flusher::progress() const {
  if (!pages_) return 0;
  return static_cast<float>(pages_done_ + 1) / static_cast<float>(pages_->size() + 1);
}

// A bad page of the table is cleared on the way, and has no second copy until this fence.
absl::Status Flusher::WriteTable(size_t pages) {
  std::vector<Range> written;
  for (; pages > 0 && !table_pages_.empty(); --pages) {
    const uint64_t page = table_pages_.back();
    table_pages_.pop_back();
    PGL_RETURN_IF_ERROR(WriteTablePage(volume_, page));
    written.push_back({page, kPageBytes});
    written.push_back({page + volume_.geometry.ZoneAt(page).mirror_distance(), kPageBytes});
  }
  if (table_pages_.empty()) volume_.chunks.NoteWritten();
  return volume_.media.backlog() != nullptr ? volume_.Fence(written) : volume_.FenceAll();
}

absl::Status Flusher::Step(size_t pages) {
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  const Backlog* backlog = volume_.media.backlog();
  if (backlog == nullptr) {
    // A fence covers only its own thread's flushes, so this thread flushes for every lane.
    volume_.media.Flush(unflushed_);
    PGL_RETURN_IF_ERROR(WriteTable(SIZE_MAX));
    done_ = true;
    return absl::OkStatus();
  }
  if (!table_pages_.empty()) return WriteTable(pages);
  if (!pages_) pages_ = backlog->List();
  const size_t count = std::min(pages, pages_->size() - pages_done_);
  if (count > 0) PGL_RETURN_IF_ERROR(WriteBack(std::span(*pages_).subspan(pages_done_, count)));
  pages_done_ += count;
  if (pages_done_ < pages_->size()) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(RescueUnreadable());
  done_ = true;
  return absl::OkStatus();
}

absl::Status Flusher::Finish() {
  constexpr size_t kPagesPerSync = 4096;
  while (!done_) PGL_RETURN_IF_ERROR(Step(kPagesPerSync));
  return absl::OkStatus();
}

absl::Status Flusher::WriteBack(std::span<const uint64_t> pages) {
  const absl::Status status = volume_.media.backlog()->WriteBack(pages, unreadable_);
  return status.ok() ? status : volume_.ledger.StopWrites(status);
}

// Parity has had the same commits as the patches, so a page that is rebuilt has them too.
absl::Status Flusher::RescueUnreadable() {
  if (unreadable_.empty()) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(DeviceAnswers(volume_));
  for (const uint64_t page : unreadable_) {
    ColumnSet column;
    volume_.AddColumns({page, kPageBytes}, column);
    const ColumnGuard guard(volume_.locks, column);
    const absl::Status repaired = RepairBadPages(volume_, {page, kPageBytes}, page);
    if (!repaired.ok() && !IsUnreadable(repaired)) return volume_.ledger.StopWrites(repaired);
  }
  PGL_RETURN_IF_ERROR(WriteBack(std::exchange(unreadable_, {})));
  return unreadable_.empty() ? absl::OkStatus() : UnreadablePageError(unreadable_[0]);
}

}  // namespace pangolin
