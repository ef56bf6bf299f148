// The back end for a DAX file or device, and for their emulation.
#include <libpmem.h>
#include <sys/mman.h>

#include <utility>

#include "engine/media/disk/page_parts.h"
#include "engine/media/mapped_media.h"
#include "engine/media/store_fence.h"

namespace pangolin {
namespace {

class PmemMedia final : public MappedMedia {
 public:
  using MappedMedia::MappedMedia;

  // Until a fence, non-temporal stores are neither durable nor visible to other threads. Left to
  // itself libpmem would store and flush below 256 bytes, which takes half as long again.
  bool Stream(uint64_t offset, Bytes bytes) override {
    const auto stream = [](void* to, size_t length, const void* from) {
      pmem_memcpy(to, from, length, PMEM_F_MEM_NODRAIN | PMEM_F_MEM_NONTEMPORAL);
    };
    return Access({offset, bytes.size()}, stream, bytes.data());
  }

  void Flush(std::span<const Range> ranges) override {
    const auto flush = [this](std::span<const Range> all) {
      for (const Range range : all) pmem_flush(AddressOf(range), range.length);
    };
    if (!Guarded(flush, ranges)) FlushAroundBadPages(ranges);
  }

  absl::Status Fence(std::span<const Range> /*flushed*/) override { return FenceAll(); }

  absl::Status FenceAll() override {
    StoreFence();
    return absl::OkStatus();
  }

  // The first touch of a page is slow, on DAX and tmpfs alike.
  void Prefault(Range range) override { Advise(range, MADV_POPULATE_WRITE); }

 private:
  // A flush faults as a load does.
  void FlushAroundBadPages(std::span<const Range> ranges) {
    for (const Range range : ranges) {
      ForEachPagePart(range, [this](PagePart part) {
        (void)Access(part.range(), pmem_flush);
        return true;
      });
    }
  }
};

}  // namespace

std::unique_ptr<Media> MakePmemMedia(BackingFile& file, std::unique_ptr<Mapping> mapping) {
  return std::make_unique<PmemMedia>(file, std::move(mapping));
}

}  // namespace pangolin
