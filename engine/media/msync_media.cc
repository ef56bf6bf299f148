// The back end for an ordinary file. The kernel writes its dirty pages back whenever it likes, and
// only a sync makes sure of them.
#include <fcntl.h>
#include <libpmem.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <system_error>
#include <utility>

#include <absl/container/inlined_vector.h>
#include <absl/strings/str_cat.h>

#include "engine/media/mapped_media.h"
#include "engine/media/page_parts.h"

namespace pangolin {
namespace {

using PageRuns = absl::InlinedVector<Range, 8>;

// The pages of `ranges`, in order, with neighbours joined.
PageRuns JoinIntoPageRuns(std::span<const Range> ranges) {
  PageRuns sorted(ranges.begin(), ranges.end());
  std::ranges::sort(sorted, {}, &Range::offset);
  PageRuns runs;
  for (const Range range : sorted) {
    if (range.length == 0) continue;
    const uint64_t first = PagesOf(range).offset;
    if (runs.empty() || first > PagesOf(runs.back()).end()) runs.push_back({first, 0});
    runs.back().length = std::max(runs.back().length, range.end() - runs.back().offset);
  }
  return runs;
}

class MsyncMedia final : public MappedMedia {
 public:
  using MappedMedia::MappedMedia;

  // The first store to a clean page takes a fault, and its write-back then has to protect the page
  // again. Together they cost about six times what a system call does.
  bool Write(uint64_t offset, Bytes bytes) override {
    if (by_system_call_ && !bytes.empty() && offset + bytes.size() <= largest_file_bytes_) {
      // A write would not notice a page that is poisoned, or one that has been cut off the file.
      const auto loads = [this](PagePart part) {
        std::byte probe{};
        return Read(part.range().offset, {&probe, 1});
      };
      if (!ForEachPagePart({offset, bytes.size()}, loads)) return false;
      const ssize_t written =
          pwrite(file().fd().get(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
      if (std::cmp_equal(written, bytes.size())) return true;
    }
    return MappedMedia::Write(offset, bytes);
  }

  // The program may have lowered its limit meanwhile. Every commit and repair begins here.
  bool Stream(uint64_t offset, Bytes bytes) override {
    if (by_system_call_) largest_file_bytes_ = LargestFileBytes();
    return Write(offset, bytes);
  }

  void Flush(std::span<const Range> /*ranges*/) override {}

  absl::Status Fence(std::span<const Range> flushed) override {
    const PageRuns runs = JoinIntoPageRuns(flushed);
    // The kernel reports a write error once, to whichever sync comes first, whatever its range;
    // a retry succeeds and writes nothing. So syncs take turns, and the first error stays.
    const std::lock_guard lock(sync_mutex_);
    if (failure_.ok() && !Sync(runs)) {
      const std::string cause = std::generic_category().message(errno);
      failure_ = absl::UnavailableError(absl::StrCat("cannot sync ", file().path(), ": ", cause));
    }
    return failure_;
  }

  absl::Status FenceAll() override {
    const Range all = {0, size()};
    return Fence({&all, 1});
  }

  // Populating for write would dirty the pages, and the next full sync would write them all.
  void Prefault(Range range) override {
    Advise(range, MADV_WILLNEED);  // one large read, where MADV_RANDOM would make many small ones
    Advise(range, MADV_POPULATE_READ);
  }

 private:
  // Each msync ends in a flush of the device's cache, which is most of its cost. sync_file_range
  // writes pages without that flush and without metadata, so alone it promises nothing. But ext4
  // and XFS log the conversion of an unwritten extent before they end its page's writeback, and
  // their msync, whatever its range, commits all that is logged for the inode and flushes the whole
  // device. There, one last msync covers every run whose writeback has ended. Elsewhere it need
  // not: on overlayfs, for one, sync_file_range can succeed and do nothing.
  [[nodiscard]] bool OneSyncCoversWrittenPages() const {
    return file().file_system() == EXT4_SUPER_MAGIC || file().file_system() == XFS_SUPER_MAGIC;
  }

  // Each of these leaves the cause of a failure in errno.
  [[nodiscard]] bool Sync(std::span<const Range> runs) const {
    if (runs.size() > 1 && OneSyncCoversWrittenPages()) {
      constexpr unsigned kWriteAndWait =
          SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
      // The first pass only starts the writes, so that the device works on them all at once.
      return WriteBack(runs, SYNC_FILE_RANGE_WRITE) &&
             WriteBack(runs.first(runs.size() - 1), kWriteAndWait) && Msync(runs.last(1));
    }
    return Msync(runs);
  }

  [[nodiscard]] bool WriteBack(std::span<const Range> runs, unsigned flags) const {
    return std::ranges::all_of(runs, [&](Range run) {
      return sync_file_range(file().fd().get(), static_cast<off_t>(run.offset),
                             static_cast<off_t>(run.length), flags) == 0;
    });
  }

  [[nodiscard]] bool Msync(std::span<const Range> runs) const {
    return std::ranges::all_of(
        runs, [&](Range run) { return pmem_msync(AddressOf(run), run.length) == 0; });
  }

  // tmpfs writes nothing back, so its pages stay writable.
  const bool by_system_call_ = file().file_system() != TMPFS_MAGIC;
  std::atomic<uint64_t> largest_file_bytes_ = LargestFileBytes();
  std::mutex sync_mutex_;
  absl::Status failure_;
};

}  // namespace

std::unique_ptr<Media> MakeMsyncMedia(BackingFile& file, std::unique_ptr<Mapping> mapping) {
  return std::make_unique<MsyncMedia>(file, std::move(mapping));
}

}  // namespace pangolin
