#include "engine/redundancy/page_proof.h"

#include <algorithm>
#include <array>
#include <vector>

#include "engine/format/extent.h"
#include "engine/media/disk/page_parts.h"
#include "engine/redundancy/column.h"
#include "engine/redundancy/unit_repair.h"

namespace pangolin {
namespace {

// Verifies units as if one page of data held given bytes.
class PageTrial {
 public:
  PageTrial(const Volume& volume, uint64_t page, const Page& contents)
      : volume_(volume), page_(page), contents_(contents) {}

  [[nodiscard]] bool AllUnitsHold() const {
    const uint64_t start = RoundDown(page_, kChunkBytes);
    const ChunkEntry entry = volume_.chunks.Get(volume_.geometry.ZoneAt(page_).ChunkOf(page_));
    if (entry.is_run()) return SlotsHold(start, entry.slot_bytes());
    const ExtentShape shape(start - entry.position() * kChunkBytes, entry.length());
    if (shape.table().Contains(page_)) return SlotsHold(start, ExtentShape::kSlotBytes);
    std::array<std::byte, ExtentShape::kSlotBytes> sums{};
    return SlotHolds(shape.SumSlotOf(page_), sums) &&
           volume_.sums.ObjectSum(page_, contents_) ==
               LoadAs<uint32_t>(&sums[shape.SumPlaceOf(page_)]);
  }

 private:
  [[nodiscard]] bool SlotsHold(uint64_t chunk_start, uint64_t slot_bytes) const {
    std::vector<std::byte> slot(slot_bytes);
    for (uint64_t at = chunk_start + RoundDown(page_ - chunk_start, slot_bytes);
         at < CoveredPartOf(volume_, page_).end(); at += slot_bytes) {
      if (!SlotHolds(at, slot)) return false;
    }
    return true;
  }

  // Its other pages may be damaged too, each in a column of its own.
  [[nodiscard]] bool SlotHolds(uint64_t offset, MutableBytes slot) const {
    const auto holds = [&](Bytes bytes) { return volume_.sums.SlotHolds(offset, bytes); };
    if (!Gather(offset, slot, false)) return false;
    if (holds(slot)) return true;
    std::vector<std::byte> rebuilt(slot.size());
    return Gather(offset, rebuilt, true) && RepairUnit(offset, slot, rebuilt, holds);
  }

  [[nodiscard]] bool Gather(uint64_t offset, MutableBytes out, bool from_parity) const {
    return ForEachPagePart({offset, out.size()}, [&](PagePart part) {
      const MutableBytes to = out.subspan(part.in_range, part.length);
      Page other;
      if (part.page != page_) {
        if (!from_parity && volume_.media.Read(part.range().offset, to)) return true;
        if (!XorColumn(volume_, ColumnAround(volume_, part.page), part.page, other)) return false;
      }
      CopyTo(to.data(),
             Bytes(part.page == page_ ? contents_ : other).subspan(part.in_page, part.length));
      return true;
    });
  }

  const Volume& volume_;
  const uint64_t page_;
  const Page& contents_;
};

}  // namespace

bool IsProven(const Volume& volume, uint64_t page, const Page& rebuilt) {
  if (volume.geometry.ChunkAt(page)) return PageTrial(volume, page, rebuilt).AllUnitsHold();
  return std::ranges::all_of(ColumnAround(volume, page), [&](Range part) {
    Page data;
    return part.offset == page || (volume.media.Read(part.offset, data) &&
                                   PageTrial(volume, part.offset, data).AllUnitsHold());
  });
}

}  // namespace pangolin
