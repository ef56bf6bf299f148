// Where zones, rows, chunks and metadata lie in a pool.
#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/format/chunk_entry.h"
#include "engine/format/layout.h"

namespace pangolin {

// Metadata, the parity row, the metadata again, then the data rows. The parity row between them
// keeps one scribble from reaching both copies of anything.
struct Zone {
  uint64_t start = 0;
  uint64_t meta_bytes = 0;
  uint64_t row_bytes = 0;
  uint64_t table_offset = 0;  // of the first copy
  ChunkIndex first_chunk = 0;
  uint32_t data_chunks = 0;  // the last row may be short

  [[nodiscard]] uint64_t mirror_distance() const { return meta_bytes + row_bytes; }
  [[nodiscard]] Range parity() const { return {start + meta_bytes, row_bytes}; }
  [[nodiscard]] Range data() const {
    return {start + meta_bytes + mirror_distance(), data_chunks * kChunkBytes};
  }
  [[nodiscard]] Range table() const {
    return {table_offset, RoundUp(data_chunks * sizeof(TableEntry), kPageBytes)};
  }
  [[nodiscard]] ChunkIndex end_chunk() const { return first_chunk + data_chunks; }
  [[nodiscard]] uint32_t row_chunks() const { return row_bytes / kChunkBytes; }
  // How far into its row a byte of data or parity lies.
  [[nodiscard]] uint64_t ColumnOf(uint64_t offset) const {
    if (parity().Contains(offset)) return offset - parity().offset;
    return (offset - data().offset) % row_bytes;
  }
  [[nodiscard]] ChunkIndex ChunkOf(uint64_t offset) const {
    return first_chunk + static_cast<ChunkIndex>((offset - data().offset) / kChunkBytes);
  }
};

// Zones are only ever appended, and never move. So readers need no lock beside Append, and what
// they have learnt of an offset or a chunk within the pool stays true.
class Geometry {
 public:
  // The sizes of the zones of a new pool, or of one step of growth: as few as can be, and as even.
  static std::vector<uint32_t> SplitIntoZones(uint64_t pool_bytes);

  // kDataLoss if no pool can have these figures.
  static absl::StatusOr<Geometry> Make(uint32_t rows, uint64_t log_bytes,
                                       std::span<const uint32_t> zone_chunks);

  // Takes over the further zones of `grown`, which begins with these. One thread at a time.
  void Append(const Geometry& grown);

  // Those that there are now.
  [[nodiscard]] std::span<const Zone> zones() const { return {zones_.data(), zone_count()}; }
  [[nodiscard]] uint64_t end() const { return zones().back().data().end(); }
  [[nodiscard]] ChunkIndex chunk_count() const { return zones().back().end_chunk(); }
  // The first copy of the log, and how far on the second copy of the first zone's metadata lies.
  [[nodiscard]] Range log() const { return {kLogOffset, zones_[0].table_offset - kLogOffset}; }
  [[nodiscard]] uint64_t mirror_distance() const { return zones_[0].mirror_distance(); }

  // The last zone for an offset past the end.
  [[nodiscard]] const Zone& ZoneAt(uint64_t offset) const {
    return zone_count() == 1 ? zones_[0] : SearchByOffset(offset);
  }
  [[nodiscard]] const Zone& ZoneOf(ChunkIndex chunk) const {
    return zone_count() == 1 ? zones_[0] : SearchByChunk(chunk);
  }
  [[nodiscard]] std::optional<ChunkIndex> ChunkAt(uint64_t offset) const {
    const Zone& zone = ZoneAt(offset);
    if (!zone.data().Contains(offset)) return std::nullopt;
    return zone.ChunkOf(offset);
  }
  [[nodiscard]] Range ChunkRange(ChunkIndex chunk) const {
    const Zone& zone = ZoneOf(chunk);
    return {zone.data().offset + (chunk - zone.first_chunk) * kChunkBytes, kChunkBytes};
  }
  // The parity byte of the column that a byte of data or parity is in.
  [[nodiscard]] uint64_t ParityOf(uint64_t offset) const {
    const Zone& zone = ZoneAt(offset);
    return zone.parity().offset + zone.ColumnOf(offset);
  }
  // Whether `range` lies within the data rows, or the parity row, of one zone.
  [[nodiscard]] bool IsInRows(Range range) const;
  // For a byte of the second copy of a zone's metadata, the same byte of the first. Else itself.
  [[nodiscard]] uint64_t FirstCopyOf(uint64_t offset) const;
  [[nodiscard]] bool IsValidEntry(ChunkIndex chunk, ChunkEntry entry) const {
    const Zone& zone = ZoneOf(chunk);
    return entry.IsValidAt(chunk - zone.first_chunk, zone.data_chunks);
  }
  [[nodiscard]] bool IsValidLoan(LogLoan loan) const;

 private:
  [[nodiscard]] size_t zone_count() const {
    return std::atomic_ref(zone_count_).load(std::memory_order_acquire);
  }
  [[nodiscard]] const Zone& SearchByOffset(uint64_t offset) const;
  [[nodiscard]] const Zone& SearchByChunk(ChunkIndex chunk) const;

  std::vector<Zone> zones_ = std::vector<Zone>(kMaxZones);
  mutable size_t zone_count_ = 0;  // not a std::atomic, so that a geometry can be copied
};

}  // namespace pangolin
