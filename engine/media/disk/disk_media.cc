#include "engine/media/disk/disk_media.h"

#include <algorithm>
#include <atomic>
#include <mutex>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "engine/media/disk/held_media.h"

namespace pangolin {
namespace {

class DiskMedia final : private HeldPages::Listener, public HeldMedia {
 public:
  DiskMedia(Media& file, uint64_t max_held_bytes)
      : HeldMedia(file, file, this),
        cache_(*file.page_cache()),
        max_held_pages_(max_held_bytes / kPageBytes) {}

  // A commit's writes in place keep readers waiting, so they seldom wait for the device.
  bool Write(uint64_t offset, Bytes bytes) override {
    WriteBackPast(2 * max_held_pages_);
    return held().Write(offset, bytes);
  }

  bool Stream(uint64_t offset, Bytes bytes) override {
    WriteBackPast(max_held_pages_);
    return held().Write(offset, bytes);
  }

  bool Hold(Range range) override {
    WriteBackPast(max_held_pages_);
    return held().Hold(range);
  }

  absl::Status Fence(std::span<const Range> flushed) override {
    std::vector<uint64_t> pages;
    for (const Range range : flushed) {
      ForEachPagePart(range, [&](PagePart part) {
        pages.push_back(part.page);
        return true;
      });
    }
    std::ranges::sort(pages);
    pages.erase(std::unique(pages.begin(), pages.end()), pages.end());
    return WriteBack(pages);
  }

  absl::Status FenceAll() override { return WriteBack(held().List()); }

  absl::StatusOr<uint64_t> Extend(Range added) override {
    absl::StatusOr<uint64_t> zeros_from = file().Extend(added);
    if (has_view_) held().Announce();  // the view may have a new window
    return zeros_from;
  }
  absl::Status SyncSize() override { return file().SyncSize(); }

  // The device keeps whatever it has until the page's new bytes are written back.
  absl::Status ClearPage(uint64_t page) override {
    absl::Status why = file().WhyBad(page);
    if (absl::IsOutOfRange(why)) return why;
    cache_.Show(page, nullptr);
    if (absl::IsDataLoss(why)) PGL_RETURN_IF_ERROR(file().ClearPage(page));
    held().Blank(page);
    return absl::OkStatus();
  }

  absl::Status PoisonPage(uint64_t page) override {
    PGL_RETURN_IF_ERROR(file().PoisonPage(page));
    held().Release(page);
    return absl::OkStatus();
  }

  // A page may have been changed, written back and released between the two reads of a comparison.
  // The second one keeps write-backs out.
  std::vector<StalePage> FindStalePages(Range range) override {
    if (HeldMedia::FindStalePages(range).empty()) return {};
    const std::scoped_lock lock(syncing_);
    return HeldMedia::FindStalePages(range);
  }

  absl::StatusOr<const std::byte*> MapView(const LoadRepair& repair,
                                           const PageFilter& is_wanted) override {
    PGL_ASSIGN_OR_RETURN(const std::byte* base, file().MapView(repair, is_wanted));
    is_wanted_ = is_wanted;
    has_view_ = true;
    held().Announce();
    return base;
  }
  [[nodiscard]] const std::byte* view() const override { return file().view(); }
  void Reveal(uint64_t page) override { file().Reveal(page); }

 private:
  static constexpr size_t kMaxRunPages = 64;

  struct Written {
    uint64_t page;
    uint64_t stamp;
  };

  void OnChange(uint64_t page, const Page* contents) override {
    if (has_view_ && is_wanted_(page)) cache_.Show(page, contents);
  }
  void OnRelease(uint64_t page) override {
    if (has_view_ && is_wanted_(page)) cache_.Unshow(page);
  }

  // The next fence reports a failure.
  void WriteBackPast(uint64_t pages) {
    if (held().count() > pages && !failed_) FenceAll().IgnoreError();
  }

  // The kernel reports a write error once, to whichever sync comes first; a retry succeeds and
  // writes nothing. So syncs take turns, and the first error stays.
  absl::Status WriteBack(std::span<const uint64_t> pages) {
    const std::scoped_lock lock(syncing_);
    if (failed_) return failure_;
    std::vector<Written> written;
    absl::Status status = WriteOut(pages, written);
    if (status.ok()) status = file().FenceAll();
    if (!status.ok()) {
      failed_ = true;
      return failure_ = absl::UnavailableError(status.message());
    }
    for (const auto& [page, stamp] : written) held().Release(page, stamp);
    return absl::OkStatus();
  }

  // Neighbours go in one call. A page that cannot be read is passed over, as by any flush.
  absl::Status WriteOut(std::span<const uint64_t> pages, std::vector<Written>& written) {
    run_.resize(std::max(run_.size(), std::min(pages.size(), kMaxRunPages)));
    uint64_t start = 0;
    size_t length = 0;
    const auto end_run = [&] {
      if (length == 0) return absl::OkStatus();
      return cache_.WritePages(start, std::span(run_).first(std::exchange(length, 0)));
    };
    for (const uint64_t page : pages) {
      if (page != start + length * kPageBytes || length == run_.size()) {
        PGL_RETURN_IF_ERROR(end_run());
        start = page;
      }
      const std::optional<HeldPages::Version> version = held().Copy(page, run_[length]);
      if (!version) continue;
      written.push_back({page, version->stamp});
      if (version->on_bad_block) {
        PGL_RETURN_IF_ERROR(cache_.RewriteBlock(page, run_[length]));
      } else if (version->stamp != 0) {
        ++length;
      }
    }
    return end_run();
  }

  PageCache& cache_;
  const uint64_t max_held_pages_;
  PageFilter is_wanted_;  // set before has_view_
  std::atomic<bool> has_view_ = false;
  std::atomic<bool> failed_ = false;

  std::mutex syncing_;  // guards the rest
  absl::Status failure_;
  std::vector<Page> run_;
};

}  // namespace

std::unique_ptr<Media> MakeDiskMedia(Media& file, uint64_t max_held_bytes) {
  return std::make_unique<DiskMedia>(file, max_held_bytes);
}

}  // namespace pangolin
