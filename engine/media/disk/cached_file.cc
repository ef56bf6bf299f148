// An ordinary file as the kernel shows it, through its page cache. The kernel writes dirty pages
// back whenever it likes, and only a sync makes sure of them.
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "engine/media/disk/just_fetched.h"
#include "engine/media/disk/one_try_each.h"
#include "engine/media/disk/residency.h"
#include "engine/media/file/whole_io.h"
#include "engine/media/mapped_media.h"

namespace pangolin {
namespace {

// The largest folio. The kernel drops only those that lie wholly in the range that it is given.
constexpr uint64_t kFolioBytes = 2 * kMiB;

// O_DIRECT needs memory that is aligned to the device's sectors.
class DirectBuffer {
 public:
  explicit DirectBuffer(size_t pages) : sectors_(pages) {}
  MutableBytes bytes() { return std::as_writable_bytes(std::span(sectors_)); }

 private:
  struct alignas(kPageBytes) Sector : Page {};
  std::vector<Sector> sectors_;
};

class CachedFile final : public MappedMedia, private PageCache {
 public:
  using MappedMedia::MappedMedia;

  // Injected poison is cleared by other means than a write, and costs nothing to meet again.
  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const override {
    const Range range{offset, out.size()};
    if (OneTryEach::HasFailed(this, range)) return false;
    const bool unmapped = JustFetched::Use(range) && !IsInjected(PagesOf(range));
    if (unmapped ? ReadAll(file().fd(), offset, out) : MappedMedia::Read(offset, out)) return true;
    if (OneTryEach::IsOn() && absl::IsUnavailable(WhyBad(PagesOf(range).offset))) {
      OneTryEach::NoteFailure(this, range);
    }
    return false;
  }

  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override {
    const auto has_failed = [this](uint64_t page) {
      return OneTryEach::HasFailed(this, {page, kPageBytes});
    };
    return std::ranges::none_of(pages, has_failed) && MappedMedia::XorPages(pages, out);
  }

  bool Stream(uint64_t offset, Bytes bytes) override { return Write(offset, bytes); }
  void Flush(std::span<const Range> /*ranges*/) override {}

  absl::Status Fence(std::span<const Range> /*flushed*/) override { return FenceAll(); }
  absl::Status FenceAll() override {
    if (fdatasync(file().fd().get()) == 0) return absl::OkStatus();
    return absl::UnavailableError(FileError("sync", file().path()).message());
  }

  [[nodiscard]] PageCache* page_cache() const override { return const_cast<CachedFile*>(this); }

  [[nodiscard]] bool SurelyReads(Range pages) const override {
    if (!direct_.valid() || IsInjected(pages)) return false;
    DirectBuffer buffer(std::min(pages.length, kMiB) / kPageBytes);
    for (uint64_t at = pages.offset; at < pages.end(); at += kMiB) {
      if (!ReadAll(direct_, at, buffer.bytes().first(std::min(kMiB, pages.end() - at))))
        return false;
    }
    return true;
  }

  [[nodiscard]] bool IsCached(Range range) const override {
    const Range pages = PagesOf(range);
    return residency_.AreCached(AddressOf({pages.offset, 0}), pages);
  }

  // One large read, where MADV_RANDOM would make many small ones. The kernel cuts each request
  // down to the device's read-ahead.
  void Fetch(Range range) const override {
    constexpr uint64_t kReadAheadBytes = 128 * kKiB;
    range = range.Intersect({0, size()});
    for (uint64_t at = range.offset; at < range.end(); at += kReadAheadBytes) {
      const Range part = range.Intersect({at, kReadAheadBytes});
      if (JustFetched::Has(part) || IsCached(part)) continue;
      Advise(part, MADV_WILLNEED);
      JustFetched::Note(part);
    }
  }

  void Prefault(Range range) override {
    Fetch(range);
    Advise(range, MADV_POPULATE_READ);
  }

 private:
  // The first store to a clean page takes a fault, and its write-back then has to protect the page
  // again. Together they cost about six times what a system call does.
  absl::Status WritePages(uint64_t offset, std::span<const Page> pages) override {
    const Bytes bytes = std::as_bytes(pages).first(std::min(pages.size_bytes(), size() - offset));
    OneTryEach::NoteWrite({offset, bytes.size()});
    PGL_RETURN_IF_ERROR(RequireWholeFile());
    if (offset + bytes.size() > LargestFileBytes()) {
      if (Write(offset, bytes)) return absl::OkStatus();
      return FileError("write", file().path(), EIO);
    }
    if (WriteAll(file().fd(), offset, bytes)) return absl::OkStatus();
    return FileError(errno == ENOSPC ? "write, as the disk is full," : "write", file().path());
  }

  // The write through the cache comes last, and leaves the page there.
  absl::Status RewriteBlock(uint64_t page, const Page& contents) override {
    if (direct_.valid() && page + kPageBytes <= std::min(size(), LargestFileBytes())) {
      PGL_RETURN_IF_ERROR(RequireWholeFile());
      PGL_RETURN_IF_ERROR(FindBlockThatTakes(page, contents));
    }
    return WritePages(page, {&contents, 1});
  }

  // Overwriting a bad sector makes a disk remap it, and cannot make things worse. Giving the page
  // another block frees the old one before the new is written. So that comes second, and only while
  // the device answers for other pages.
  absl::Status FindBlockThatTakes(uint64_t page, const Page& contents) {
    constexpr int kMaxReplacements = 16;
    DirectBuffer buffer(1);
    CopyTo(buffer.bytes().data(), contents);
    for (int replacements = 0;; ++replacements) {
      absl::Status written = WriteAll(direct_, page, buffer.bytes())
                                 ? absl::OkStatus()
                                 : FileError("write", file().path());
      OneTryEach::NoteWrite({page, kPageBytes});
      Page found;
      if (written.ok() && ReadDevice(page, {&found, 1}) && found == contents) return written;
      if (replacements == kMaxReplacements ||
          !ReadDevice(page == 0 ? kPageBytes : 0, {&found, 1})) {
        return written;
      }
      PGL_RETURN_IF_ERROR(file().ReplacePage(page));
    }
  }

  [[nodiscard]] bool ReadDevice(uint64_t offset, std::span<Page> out) const override {
    if (!direct_.valid()) return ReadAll(file().fd(), offset, std::as_writable_bytes(out));
    DirectBuffer buffer(out.size());
    const Range range{offset, out.size_bytes()};
    if (OneTryEach::HasFailed(&direct_, range) || !ReadAll(direct_, offset, buffer.bytes())) {
      OneTryEach::NoteFailure(&direct_, range);
      return false;
    }
    CopyTo(out.front().data(), buffer.bytes());
    return true;
  }

  // If the sync fails, any page may be one that the kernel has wrongly called clean.
  void Drop(std::span<const Range> ranges) override {
    const Range all{0, size()};
    if (!FenceAll().ok()) ranges = {&all, 1};
    for (const Range range : ranges) {
      const uint64_t first = RoundDown(range.offset, kFolioBytes);
      Evict({first, RoundUp(range.end(), kFolioBytes) - first});
    }
  }

  [[nodiscard]] std::vector<Range> ListUncached(Range range) const override {
    const Range pages = PagesOf(range);
    std::vector<Range> uncached;
    uint64_t page = pages.offset;
    for (const unsigned char state : Residency::Ask(AddressOf({page, 0}), pages)) {
      if ((state & 1) == 0) {
        if (uncached.empty() || uncached.back().end() != page) uncached.push_back({page, 0});
        uncached.back().length += kPageBytes;
      }
      page += kPageBytes;
    }
    return uncached;
  }

  void Evict(Range pages) override {
    residency_.Forget(pages);
    Advise(pages, MADV_DONTNEED);
    posix_fadvise(file().fd().get(), pages.offset, pages.length, POSIX_FADV_DONTNEED);
  }

  void Show(uint64_t page, const Page* contents) override {
    WithView([&](DirectView& view) { view.Show(page, contents); });
  }
  void Unshow(uint64_t page) override {
    WithView([&](DirectView& view) { view.Unshow(page); });
  }

  // A write past the end of a file that has been cut short would pass zeros off as what it lost.
  [[nodiscard]] absl::Status RequireWholeFile() const {
    if (std::cmp_greater_equal(lseek(file().fd().get(), 0, SEEK_END), size())) return {};
    return file().CheckNotTruncated(RoundDown(size(), kPageBytes));
  }

  mutable Residency residency_{size()};
  // Not valid on a file system that has no way around its cache.
  const Descriptor direct_ = OpenDescriptor(
      file().fd().ProcPath(), (fcntl(file().fd().get(), F_GETFL) & O_ACCMODE) | O_DIRECT);
};

}  // namespace

std::unique_ptr<Media> MakeCachedFile(BackingFile& file, std::unique_ptr<Mapping> mapping) {
  return std::make_unique<CachedFile>(file, std::move(mapping));
}

}  // namespace pangolin
