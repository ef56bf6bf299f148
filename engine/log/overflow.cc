#include "engine/log/overflow.h"

#include <algorithm>

#include <absl/container/flat_hash_set.h>

#include "engine/base/status.h"
#include "engine/media/disk/page_parts.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"

namespace pangolin {

absl::Status WriteOverflow(Volume& volume, std::span<OverflowPiece> pieces, Bytes entries) {
  std::vector<Range> written;
  for (OverflowPiece& piece : pieces) {
    const Bytes bytes = entries.first(std::min(entries.size(), kChunkBytes));
    entries = entries.subspan(bytes.size());
    piece.length = bytes.size();
    piece.checksum = volume.sums.Sum(piece.chunks[0], bytes);
    for (const ChunkIndex chunk : piece.chunks) {
      const uint64_t offset = volume.geometry.ChunkRange(chunk).offset;
      PGL_RETURN_IF_ERROR(StreamMetadata(volume, offset, bytes));
      written.push_back({offset, bytes.size()});
    }
  }
  PGL_CHECK(entries.empty());
  std::ranges::sort(written, {}, &Range::offset);
  return volume.Fence(written);
}

absl::StatusOr<std::vector<std::byte>> ReadOverflow(Volume& volume,
                                                    std::span<const OverflowPiece> pieces) {
  std::vector<std::byte> entries;
  absl::flat_hash_set<ChunkIndex> seen;
  for (const OverflowPiece& piece : pieces) {
    const bool last = &piece == &pieces.back();
    const auto is_new_chunk = [&](ChunkIndex chunk) {
      return chunk < volume.geometry.chunk_count() && seen.insert(chunk).second;
    };
    if (piece.length > kChunkBytes || (!last && piece.length != kChunkBytes) ||
        !std::ranges::all_of(piece.chunks, is_new_chunk)) {
      return absl::DataLossError("a log record names impossible overflow");
    }
    entries.resize(entries.size() + piece.length);
    const MutableBytes bytes = MutableBytes(entries).last(piece.length);
    absl::Status unreadable;
    const auto holds = [&](ChunkIndex chunk) {
      const Range place{volume.geometry.ChunkRange(chunk).offset, bytes.size()};
      return ForEachPagePart(
                 place,
                 [&](PagePart part) {
                   if (volume.media.Read(part.page, bytes.subspan(part.in_range, part.length)))
                     return true;
                   if (MayComeBack(volume, part.page)) unreadable = UnreadablePageError(part.page);
                   return false;
                 }) &&
             volume.sums.Sum(piece.chunks[0], bytes) == piece.checksum;
    };
    if (!std::ranges::any_of(piece.chunks, holds)) {
      PGL_RETURN_IF_ERROR(unreadable);
      return absl::DataLossError("both copies of a log record's overflow are damaged");
    }
  }
  return entries;
}

}  // namespace pangolin
