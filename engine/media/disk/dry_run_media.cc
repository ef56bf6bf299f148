#include "engine/media/disk/dry_run_media.h"

#include <sys/stat.h>
#include <unistd.h>

#include <utility>

#include "engine/base/status.h"
#include "engine/media/disk/held_media.h"
#include "engine/media/file/whole_io.h"
#include "engine/media/xor_pages.h"

namespace pangolin {
namespace {

// On tmpfs a load from a hole takes a page of the file system, and faults when there is none.
class UnmappedFile final : public Readable {
 public:
  explicit UnmappedFile(const BackingFile& file) : file_(file) {}

  [[nodiscard]] uint64_t size() const override { return file_.size(); }
  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const override {
    return ReadAll(file_.fd(), offset, out);
  }
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override {
    return XorByReading(*this, pages, out);
  }

 private:
  const BackingFile& file_;
};

bool IsSparse(const BackingFile& file) {
  struct stat info = {};
  return !file.is_device() && fstat(file.fd().get(), &info) == 0 &&
         info.st_blocks * S_BLKSIZE < info.st_size;
}

class DryRunMedia final : public HeldMedia {
 public:
  DryRunMedia(Media& original, std::unique_ptr<Readable> unmapped)
      : HeldMedia(original, unmapped != nullptr ? *unmapped : original, nullptr),
        unmapped_(std::move(unmapped)) {}

  bool Write(uint64_t offset, Bytes bytes) override { return held().Write(offset, bytes); }
  bool Hold(Range range) override { return held().Hold(range); }
  bool Stream(uint64_t offset, Bytes bytes) override { return Write(offset, bytes); }
  absl::Status Fence(std::span<const Range> /*flushed*/) override { return absl::OkStatus(); }
  absl::Status FenceAll() override { return absl::OkStatus(); }

  [[nodiscard]] absl::Status WhyBad(uint64_t page) const override {
    return held().IsPoisoned(page) ? absl::DataLossError("it was erased") : file().WhyBad(page);
  }

  absl::Status ClearPage(uint64_t page) override {
    if (absl::Status why = file().WhyBad(page); absl::IsOutOfRange(why)) return why;
    held().Blank(page, /*on_bad_block=*/true);
    return absl::OkStatus();
  }

  absl::StatusOr<std::vector<uint64_t>> ListBadPages() override {
    PGL_ASSIGN_OR_RETURN(std::vector<uint64_t> pages, file().ListBadPages());
    std::erase_if(pages, [this](uint64_t page) {
      Page ignored;
      return held().Copy(page, ignored).value_or(HeldPages::Version()).on_bad_block;
    });
    return pages;
  }

  absl::Status PoisonPage(uint64_t page) override {
    held().Poison(page);
    return absl::OkStatus();
  }

  void Prefault(Range range) override {
    if (unmapped_ == nullptr && durability() == Durability::kMsync) file().Prefault(range);
  }

 private:
  const std::unique_ptr<Readable> unmapped_;
};

}  // namespace

std::unique_ptr<Media> MakeDryRunMedia(const BackingFile& file, Media& original) {
  return std::make_unique<DryRunMedia>(
      original, IsSparse(file) ? std::make_unique<UnmappedFile>(file) : nullptr);
}

}  // namespace pangolin
