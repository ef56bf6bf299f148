#include "engine/log/chunk_table.h"

#include <algorithm>
#include <functional>
#include <optional>

#include "engine/base/status.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"

namespace pangolin {
namespace {

struct PageChunks {
  ChunkIndex first;
  uint32_t count;
};

PageChunks ChunksOn(const Zone& zone, uint64_t page) {
  const auto skipped = static_cast<uint32_t>((page - zone.table_offset) / sizeof(TableEntry));
  return {zone.first_chunk + skipped,
          std::min<uint32_t>(kEntriesPerTablePage, zone.data_chunks - skipped)};
}

Page Encode(const Volume& volume, PageChunks chunks, bool all_free = false) {
  Page page{};
  for (uint32_t i = 0; i < chunks.count; ++i) {
    const uint64_t packed =
        (all_free ? ChunkEntry() : volume.chunks.Get(chunks.first + i)).packed();
    StoreAs(&page[i * sizeof(TableEntry)],
            TableEntry{packed, volume.sums.TableCheck(chunks.first + i, packed)});
  }
  return page;
}

std::optional<ChunkEntry> Decode(const Volume& volume, const Page& page, PageChunks chunks,
                                 uint32_t index) {
  const auto stored = LoadAs<TableEntry>(&page[index * sizeof(TableEntry)]);
  const ChunkIndex chunk = chunks.first + index;
  if (stored.check != volume.sums.TableCheck(chunk, stored.packed) ||
      !volume.geometry.IsValidEntry(chunk, ChunkEntry(stored.packed))) {
    return std::nullopt;
  }
  return ChunkEntry(stored.packed);
}

}  // namespace

Page EmptyTablePage(const Volume& volume, const Zone& zone, uint64_t page) {
  return Encode(volume, ChunksOn(zone, page), true);
}

uint64_t TableOffsetOf(const Geometry& geometry, ChunkIndex chunk) {
  const Zone& zone = geometry.ZoneOf(chunk);
  return zone.table_offset + (chunk - zone.first_chunk) * sizeof(TableEntry);
}

TableDamage LoadChunkTable(Volume& volume) {
  TableDamage damage;
  std::vector<ChunkIndex> stale;
  for (const Zone& zone : volume.geometry.zones()) {
    if (volume.media.page_cache() != nullptr) {
      volume.media.Prefault(zone.table());
      volume.media.Prefault({zone.table_offset + zone.mirror_distance(), zone.table().length});
    }
    for (uint64_t at = zone.table().offset; at < zone.table().end(); at += kPageBytes) {
      const PageChunks chunks = ChunksOn(zone, at);
      Page first;
      Page second;
      const bool first_read = ReadMetadataPage(volume, at, first);
      const bool second_read = ReadMetadataPage(volume, at + zone.mirror_distance(), second);
      const bool may_come_back = (!first_read && MayComeBack(volume, at)) ||
                                 (!second_read && MayComeBack(volume, at + zone.mirror_distance()));
      const bool same = first == second;
      for (uint32_t i = 0; i < chunks.count; ++i) {
        const std::optional<ChunkEntry> one = Decode(volume, first, chunks, i);
        const std::optional<ChunkEntry> other = same ? one : Decode(volume, second, chunks, i);
        volume.chunks.Set(chunks.first + i, one.value_or(other.value_or(ChunkEntry::Unknown())));
        if (!one && !other) {
          damage.both_copies.push_back(chunks.first + i);
          if (may_come_back) damage.hidden.push_back(chunks.first + i);
        } else if ((!one && first_read) || (!other && second_read)) {
          damage.one_copy.push_back(chunks.first + i);
        }
        if (!one || one != other) stale.push_back(chunks.first + i);
      }
    }
  }
  volume.chunks.TakeDirty();
  volume.chunks.NoteWritten();
  for (const ChunkIndex chunk : stale) volume.chunks.MarkDirty(chunk);
  return damage;
}

// Groups are counted from the pool's first chunk, and pages from each zone's.
std::vector<uint64_t> TakeChangedPages(Volume& volume) {
  const Geometry& geometry = volume.geometry;
  std::vector<uint64_t> pages;
  for (ChunkIndex chunk : volume.chunks.TakeDirty()) {
    const uint64_t end = std::min<uint64_t>(chunk + ChunkMap::kDirtyGroup, geometry.chunk_count());
    while (chunk < end) {
      pages.push_back(RoundDown(TableOffsetOf(geometry, chunk), kPageBytes));
      const PageChunks chunks = ChunksOn(geometry.ZoneOf(chunk), pages.back());
      chunk = chunks.first + chunks.count;
    }
  }
  std::ranges::sort(pages, std::greater());
  pages.erase(std::unique(pages.begin(), pages.end()), pages.end());
  return pages;
}

absl::Status WriteTablePage(Volume& volume, uint64_t at) {
  const Zone& zone = volume.geometry.ZoneAt(at);
  const Page page = Encode(volume, ChunksOn(zone, at));
  PGL_RETURN_IF_ERROR(StreamMetadata(volume, at, page));
  return StreamMetadata(volume, at + zone.mirror_distance(), page);
}

absl::Status ScrubTablePage(Volume& volume, const Zone& zone, uint64_t page, bool report) {
  const PageChunks chunks = ChunksOn(zone, page);
  const Page expected = Encode(volume, chunks);
  const size_t padding = chunks.count * sizeof(TableEntry);
  for (const uint64_t copy : {page, page + zone.mirror_distance()}) {
    // A dirty page is behind DRAM, so there only its checks can tell.
    Page found;
    bool sound = volume.chunks.AnyDirty(chunks.first, chunks.count) &&
                 volume.media.Read(copy, found) &&
                 SameBytes(Bytes(found).subspan(padding), Bytes(expected).subspan(padding));
    for (uint32_t i = 0; sound && i < chunks.count; ++i) {
      sound = Decode(volume, found, chunks, i).has_value();
    }
    if (!sound) PGL_RETURN_IF_ERROR(RestoreMetadataPage(volume, copy, expected, report));
  }
  return absl::OkStatus();
}

}  // namespace pangolin
