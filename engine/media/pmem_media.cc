// The back end for a DAX file or device, and for their emulation.
#include <libpmem.h>
#include <sys/mman.h>

#include <utility>

#include "engine/media/mapped_media.h"
#include "engine/media/page_parts.h"

namespace pangolin {
namespace {

class PmemMedia final : public MappedMedia {
 public:
  using MappedMedia::MappedMedia;

  // libpmem uses non-temporal stores for all but short copies. Until a drain they are neither
  // durable nor visible to other threads.
  bool Stream(uint64_t offset, Bytes bytes) override {
    return Access({offset, bytes.size()}, [bytes](std::byte* to) {
      pmem_memcpy(to, bytes.data(), bytes.size(), PMEM_F_MEM_NODRAIN);
    });
  }

  void Flush(std::span<const Range> ranges) override {
    const bool flushed = Guarded([this, ranges] {
      for (const Range range : ranges) pmem_flush(AddressOf(range), range.length);
    });
    if (!flushed) FlushAroundBadPages(ranges);
  }

  absl::Status Fence(std::span<const Range> /*flushed*/) override { return FenceAll(); }

  absl::Status FenceAll() override {
    pmem_drain();
    return absl::OkStatus();
  }

  // The first touch of a page is slow, on DAX and tmpfs alike.
  void Prefault(Range range) override { Advise(range, MADV_POPULATE_WRITE); }

 private:
  // A flush faults as a load does.
  void FlushAroundBadPages(std::span<const Range> ranges) {
    for (const Range range : ranges) {
      ForEachPagePart(range, [this](PagePart part) {
        (void)Access(part.range(), [part](const std::byte* at) { pmem_flush(at, part.length); });
        return true;
      });
    }
  }
};

}  // namespace

std::unique_ptr<Media> MakePmemMedia(const BackingFile& file, std::unique_ptr<Mapping> mapping) {
  return std::make_unique<PmemMedia>(file, std::move(mapping));
}

}  // namespace pangolin
