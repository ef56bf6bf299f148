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

class DiskMedia final : private HeldPages::Listener, private Backlog, public HeldMedia {
 public:
  DiskMedia(Media& file, uint64_t max_held_bytes)
      : HeldMedia(file, file, this), cache_(*file.page_cache()), bound_(max_held_bytes) {}

  bool Write(uint64_t offset, Bytes bytes) override {
    KeepToTwiceTheBound();
    return held().Write(offset, bytes);
  }
  bool Patch(uint64_t offset, Bytes bytes) override {
    KeepToTwiceTheBound();
    return HeldMedia::Patch(offset, bytes);
  }
  bool Stream(uint64_t offset, Bytes bytes) override { return Write(offset, bytes); }
  bool Hold(Range range) override {
    KeepToTwiceTheBound();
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
    std::vector<uint64_t> passed_over;
    return WriteAndSync(pages, passed_over);
  }

  absl::Status FenceAll() override {
    std::vector<uint64_t> passed_over;
    return WriteBack(List(), passed_over);
  }

  Backlog* backlog() override { return this; }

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
    held().Blank(page, /*on_bad_block=*/true);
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
    const std::scoped_lock lock(writing_);
    return HeldMedia::FindStalePages(range);
  }

  absl::StatusOr<const std::byte*> MapView(const LoadRepair& repair,
                                           const PageFilter& is_wanted) override {
    // The view needs whole pages. The next fence reports a failure.
    if (List().size() * kPageBytes > bound_) FenceAll().IgnoreError();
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

  [[nodiscard]] bool Follows(uint64_t page) const override { return has_view_ && is_wanted_(page); }
  void OnChange(uint64_t page, const Page* contents) override { cache_.Show(page, contents); }
  void OnRelease(uint64_t page) override { cache_.Unshow(page); }

  [[nodiscard]] uint64_t bytes() const override { return held().memory_bytes(); }
  [[nodiscard]] uint64_t bound() const override { return bound_; }
  void set_bound(uint64_t bytes) override { bound_ = bytes; }
  void Trim() override { held().TrimTo(0); }
  void HoldBlank(uint64_t page) override { held().Blank(page, /*on_bad_block=*/false); }
  [[nodiscard]] std::vector<uint64_t> List() const override { return held().List(); }

  // What the device must give back first is fetched together, and before any commit has to wait.
  absl::Status WriteBack(std::span<const uint64_t> pages,
                         std::vector<uint64_t>& unreadable) override {
    std::vector<uint64_t> cold;
    for (const uint64_t page : pages) {
      if (held().IsPatched(page) && !file().IsCached({page, 1})) cold.push_back(page);
    }
    for (const uint64_t page : cold) file().Fetch({page, 1});
    for (const uint64_t page : cold) (void)file().IsBad(page);
    return WriteAndSync(pages, unreadable);
  }

  // The next fence reports a failure. What cannot be written back is not tried for each write.
  void KeepToTwiceTheBound() {
    if (bytes() <= 2 * bound_ + stuck_bytes_ || failed_) return;
    std::vector<uint64_t> unreadable;
    WriteBack(List(), unreadable).IgnoreError();
    stuck_bytes_ = unreadable.empty() ? 0 : bytes();
  }

  absl::Status WriteAndSync(std::span<const uint64_t> pages, std::vector<uint64_t>& unreadable) {
    std::vector<Written> written;
    absl::Status status;
    // A run at a time, so that a commit does not wait for all that a checkpoint writes.
    while (!pages.empty() && status.ok() && !failed_) {
      const std::span<const uint64_t> some = pages.first(std::min(pages.size(), kMaxRunPages));
      pages = pages.subspan(some.size());
      const std::scoped_lock lock(writing_);
      status = WriteOut(some, written, unreadable);
    }
    PGL_RETURN_IF_ERROR(Sync(status));
    for (const auto& [page, stamp] : written) held().Release(page, stamp);
    held().TrimTo(bound_);
    stuck_bytes_ = std::min(stuck_bytes_.load(), bytes());
    return absl::OkStatus();
  }

  // The kernel reports a write error once, to whichever sync comes first; a retry succeeds and
  // writes nothing. So syncs take turns, and the first error stays. A sync that another thread
  // begins after this one's writes will do for both.
  absl::Status Sync(absl::Status status) {
    const uint64_t begun_before = syncs_begun_;
    const std::scoped_lock lock(syncing_);
    if (failed_) return failure_;
    if (status.ok() && syncs_begun_ == begun_before) {
      ++syncs_begun_;
      status = file().FenceAll();
    }
    if (status.ok()) return status;
    failed_ = true;
    return failure_ = absl::UnavailableError(status.message());
  }

  // Neighbours go in one call. A page that cannot be read is passed over, as by any flush.
  absl::Status WriteOut(std::span<const uint64_t> pages, std::vector<Written>& written,
                        std::vector<uint64_t>& unreadable) {
    run_.resize(std::max(run_.size(), pages.size()));
    uint64_t start = 0;
    size_t length = 0;
    const auto end_run = [&] {
      if (length == 0) return absl::OkStatus();
      return cache_.WritePages(start, std::span(run_).first(std::exchange(length, 0)));
    };
    for (const uint64_t page : pages) {
      if (page != start + length * kPageBytes) {
        PGL_RETURN_IF_ERROR(end_run());
        start = page;
      }
      const std::optional<HeldPages::Version> version = held().Copy(page, run_[length]);
      if (!version) {
        if (held().IsPatched(page)) unreadable.push_back(page);
        continue;
      }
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
  uint64_t bound_;
  std::atomic<uint64_t> stuck_bytes_ = 0;
  PageFilter is_wanted_;  // set before has_view_
  std::atomic<bool> has_view_ = false;
  std::atomic<bool> failed_ = false;

  // Held from the copy of a page to its write, so that no older copy can land on a newer one.
  std::mutex writing_;
  std::vector<Page> run_;

  std::mutex syncing_;
  std::atomic<uint64_t> syncs_begun_ = 0;
  absl::Status failure_;
};

}  // namespace

std::unique_ptr<Media> MakeDiskMedia(Media& file, uint64_t max_held_bytes) {
  return std::make_unique<DiskMedia>(file, max_held_bytes);
}

}  // namespace pangolin
