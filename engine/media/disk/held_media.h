// What the disk's back end and a dry run share: changes are held in DRAM, in front of a file.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "engine/media/disk/held_pages.h"
#include "engine/media/media.h"

namespace pangolin {

class HeldMedia : public Media {
 public:
  // `bytes` are those of `file`, or `file` itself. All three must outlive the media.
  HeldMedia(Media& file, const Readable& bytes, HeldPages::Listener* listener)
      : file_(file), bytes_(bytes), held_(bytes, listener) {}

  [[nodiscard]] uint64_t size() const final { return file_.size(); }
  [[nodiscard]] Durability durability() const final { return file_.durability(); }

  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const final {
    return held_.Read(offset, out);
  }
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const final {
    return held_.XorPages(pages, out);
  }
  bool Patch(uint64_t offset, Bytes bytes) override {
    held_.Patch(offset, bytes);
    return true;
  }
  void Flush(std::span<const Range> /*ranges*/) final {}

  [[nodiscard]] bool SurelyReads(Range pages) const final {
    const auto is_sound = [this](PagePart part) { return !held_.IsPoisoned(part.page); };
    return ForEachPagePart(pages, is_sound) && file_.SurelyReads(pages);
  }
  [[nodiscard]] absl::Status WhyBad(uint64_t page) const override { return file_.WhyBad(page); }
  absl::StatusOr<std::vector<uint64_t>> ListBadPages() override { return file_.ListBadPages(); }
  std::vector<uint64_t> TakeSignalledPages() final { return file_.TakeSignalledPages(); }
  absl::StatusOr<uint64_t> UnsafeShutdownCount() final { return file_.UnsafeShutdownCount(); }

  std::vector<StalePage> FindStalePages(Range range) override;
  [[nodiscard]] bool Refresh(uint64_t page) final { return held_.Keep(page); }
  [[nodiscard]] PageCache* page_cache() const final { return file_.page_cache(); }

  [[nodiscard]] bool IsCached(Range range) const final {
    return ForEachPagePart(range, [this](PagePart part) {
      return file_.IsCached(part.range()) || held_.IsWhole(part.page);
    });
  }
  void Fetch(Range range) const final { file_.Fetch(range); }
  void Prefetch(Range range) const final { file_.Prefetch(range); }
  void PrefetchAll(std::span<const Range> ranges) const final {
    file_.PrefetchAll(ranges);
    held_.Prefetch(ranges);
  }
  void Prefault(Range range) override { file_.Prefault(range); }

 protected:
  [[nodiscard]] Media& file() const { return file_; }
  [[nodiscard]] HeldPages& held() { return held_; }
  [[nodiscard]] const HeldPages& held() const { return held_; }

 private:
  Media& file_;
  const Readable& bytes_;
  HeldPages held_;
};

}  // namespace pangolin
