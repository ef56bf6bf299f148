#include "engine/format/geometry.h"

#include <algorithm>

namespace pangolin {

std::vector<uint32_t> Geometry::SplitIntoZones(uint64_t pool_bytes) {
  const uint64_t chunks = pool_bytes / kChunkBytes;
  const uint64_t count = DivideUp(chunks, kMaxZoneChunks);
  std::vector<uint32_t> sizes(count);
  for (uint64_t zone = 0; zone < count; ++zone) {
    sizes[zone] = chunks / count + (zone < chunks % count ? 1 : 0);
  }
  return sizes;
}

absl::StatusOr<Geometry> Geometry::Make(uint32_t rows, uint64_t log_bytes,
                                        std::span<const uint32_t> zone_chunks) {
  if (rows < kMinRows || rows > kMaxRows) return absl::DataLossError("impossible row count");
  if (log_bytes < kMinLogBytes || log_bytes > kMaxLogBytes || log_bytes % kPageBytes != 0) {
    return absl::DataLossError("impossible log size");
  }
  if (zone_chunks.empty() || zone_chunks.size() > kMaxZones) {
    return absl::DataLossError("impossible zone count");
  }
  Geometry geometry;
  uint64_t start = 0;
  ChunkIndex first_chunk = 0;
  for (const uint64_t chunks : zone_chunks) {
    const uint64_t head_bytes = start == 0 ? kLogOffset + log_bytes : 0;
    const uint64_t meta_chunks = DivideUp(head_bytes + chunks * sizeof(TableEntry), kChunkBytes);
    if (chunks > kMaxZoneChunks || chunks < 2 * meta_chunks + kMinRows) {
      return absl::DataLossError("impossible zone size");
    }
    const uint64_t chunks_in_rows = chunks - 2 * meta_chunks;
    const uint64_t row_chunks = DivideUp(chunks_in_rows, rows);
    Zone& zone = geometry.zones_[geometry.zone_count_++];
    zone = {.start = start,
            .meta_bytes = meta_chunks * kChunkBytes,
            .row_bytes = row_chunks * kChunkBytes,
            .table_offset = start + head_bytes,
            .first_chunk = first_chunk,
            .data_chunks = static_cast<uint32_t>(chunks_in_rows - row_chunks)};
    start += chunks * kChunkBytes;
    first_chunk = zone.end_chunk();
  }
  return geometry;
}

void Geometry::Append(const Geometry& grown) {
  for (size_t zone = zone_count(); zone < grown.zone_count(); ++zone) {
    zones_[zone] = grown.zones_[zone];
  }
  std::atomic_ref(zone_count_).store(grown.zone_count(), std::memory_order_release);
}

bool Geometry::IsInRows(Range range) const {
  const Zone& zone = ZoneAt(range.offset);
  return range.length > 0 &&
         (zone.data().Intersect(range) == range || zone.parity().Intersect(range) == range);
}

bool Geometry::IsValidLoan(LogLoan loan) const {
  return loan.chunks == 0 ||
         (loan.first_chunk < chunk_count() && loan.chunks <= kMaxLoanBytes / kChunkBytes &&
          loan.chunks <= loan.distance_chunks &&
          uint64_t{loan.first_chunk} + loan.distance_chunks + loan.chunks <=
              ZoneOf(loan.first_chunk).end_chunk());
}

uint64_t Geometry::FirstCopyOf(uint64_t offset) const {
  const Zone& zone = ZoneAt(offset);
  const Range second_copy{zone.parity().end(), zone.meta_bytes};
  return second_copy.Contains(offset) ? offset - zone.mirror_distance() : offset;
}

const Zone& Geometry::SearchByOffset(uint64_t offset) const {
  return *(std::ranges::upper_bound(zones(), offset, {}, &Zone::start) - 1);
}

const Zone& Geometry::SearchByChunk(ChunkIndex chunk) const {
  return *(std::ranges::upper_bound(zones(), chunk, {}, &Zone::first_chunk) - 1);
}

}  // namespace pangolin
