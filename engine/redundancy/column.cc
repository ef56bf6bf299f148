#include "engine/redundancy/column.h"

#include <optional>

namespace pangolin {

Range CoveredPartOf(const Volume& volume, uint64_t page) {
  const std::optional<ChunkIndex> chunk = volume.geometry.ChunkAt(page);
  if (!chunk) return {page, volume.features.parity ? kPageBytes : 0};
  const Range covered{RoundDown(page, kChunkBytes), volume.chunks.Get(*chunk).covered_bytes()};
  return covered.Intersect({page, kPageBytes});
}

Column ColumnAround(const Volume& volume, uint64_t page) {
  const Zone& zone = volume.geometry.ZoneAt(page);
  const uint64_t across = zone.ColumnOf(page);
  Column column;
  for (uint64_t at = zone.data().offset + across; at < zone.data().end(); at += zone.row_bytes) {
    const Range covered = CoveredPartOf(volume, at);
    if (covered.length > 0) column.push_back(covered);
  }
  column.push_back({zone.parity().offset + across, kPageBytes});
  return column;
}

bool XorColumn(const Volume& volume, const Column& column, uint64_t except, Page& out) {
  absl::InlinedVector<uint64_t, kDefaultRows> whole;
  for (const Range part : column) {
    if (part.offset != except && part.length == kPageBytes) whole.push_back(part.offset);
  }
  if (!volume.media.XorPages(whole, out)) return false;
  for (const Range part : column) {
    if (part.offset == except || part.length == kPageBytes) continue;
    Page page;
    const MutableBytes bytes = MutableBytes(page).first(part.length);
    if (!volume.media.Read(part.offset, bytes)) return false;
    XorInto(out.data(), bytes.data(), nullptr, bytes.size());
  }
  return true;
}

}  // namespace pangolin
