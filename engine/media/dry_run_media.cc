#include "engine/media/dry_run_media.h"

#include <mutex>
#include <shared_mutex>
#include <utility>

#include <absl/container/flat_hash_map.h>
#include <absl/container/flat_hash_set.h>

#include "engine/base/status.h"
#include "engine/media/page_parts.h"
#include "engine/media/xor_pages.h"

namespace pangolin {
namespace {

class DryRunMedia final : public Media {
 public:
  DryRunMedia(const BackingFile& file, std::unique_ptr<Media> original)
      : file_(file), original_(std::move(original)) {}

  [[nodiscard]] uint64_t size() const override { return original_->size(); }
  [[nodiscard]] Durability durability() const override { return original_->durability(); }

  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const override {
    const std::shared_lock lock(mutex_);
    return ForEachPagePart({offset, out.size()}, [&](PagePart part) {
      const MutableBytes to = out.subspan(part.in_range, part.length);
      const auto copy = copies_.find(part.page);
      if (copy == copies_.end()) return original_->Read(part.range().offset, to);
      if (copy->second == nullptr) return false;
      CopyTo(to.data(), Bytes(*copy->second).subspan(part.in_page, part.length));
      return true;
    });
  }

  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override {
    {
      const std::shared_lock lock(mutex_);
      if (std::ranges::none_of(pages, [this](uint64_t page) { return copies_.contains(page); })) {
        return original_->XorPages(pages, out);
      }
    }
    return XorByReading(*this, pages, out);
  }

  [[nodiscard]] bool Write(uint64_t offset, Bytes bytes) override {
    PGL_CHECK(offset <= size() && bytes.size() <= size() - offset);
    const std::lock_guard lock(mutex_);
    return ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
      Page* copy = CopyOf(part.page);
      if (copy != nullptr) {
        CopyTo(copy->data() + part.in_page, bytes.subspan(part.in_range, part.length));
      }
      return copy != nullptr;
    });
  }

  [[nodiscard]] bool Stream(uint64_t offset, Bytes bytes) override { return Write(offset, bytes); }
  void Flush(std::span<const Range> /*ranges*/) override {}
  absl::Status Fence(std::span<const Range> /*flushed*/) override { return absl::OkStatus(); }
  absl::Status FenceAll() override { return absl::OkStatus(); }

  absl::Status ClearPage(uint64_t page) override {
    PGL_RETURN_IF_ERROR(file_.CheckNotTruncated(page));
    const std::lock_guard lock(mutex_);
    copies_[page] = std::make_unique<Page>();
    cleared_.insert(page);
    return absl::OkStatus();
  }

  absl::StatusOr<std::vector<uint64_t>> ListBadPages() override {
    PGL_ASSIGN_OR_RETURN(std::vector<uint64_t> pages, original_->ListBadPages());
    const std::shared_lock lock(mutex_);
    std::erase_if(pages, [this](uint64_t page) { return cleared_.contains(page); });
    return pages;
  }

  std::vector<uint64_t> TakeSignalledPages() override { return original_->TakeSignalledPages(); }
  absl::StatusOr<uint64_t> UnsafeShutdownCount() override {
    return original_->UnsafeShutdownCount();
  }

  absl::Status PoisonPage(uint64_t page) override {
    const std::lock_guard lock(mutex_);
    copies_[page] = nullptr;
    return absl::OkStatus();
  }

  void Prefetch(Range range) const override { original_->Prefetch(range); }

 private:
  // Null if the page is bad.
  Page* CopyOf(uint64_t page) {
    if (const auto copy = copies_.find(page); copy != copies_.end()) return copy->second.get();
    auto copy = std::make_unique<Page>();
    if (!original_->Read(page, MutableBytes(*copy).first(std::min(kPageBytes, size() - page)))) {
      return nullptr;
    }
    return (copies_[page] = std::move(copy)).get();
  }

  const BackingFile& file_;
  const std::unique_ptr<Media> original_;
  mutable std::shared_mutex mutex_;
  absl::flat_hash_map<uint64_t, std::unique_ptr<Page>> copies_;  // null for injected poison
  absl::flat_hash_set<uint64_t> cleared_;
};

}  // namespace

std::unique_ptr<Media> MakeDryRunMedia(const BackingFile& file, std::unique_ptr<Media> original) {
  return std::make_unique<DryRunMedia>(file, std::move(original));
}

}  // namespace pangolin
