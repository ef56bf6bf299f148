#include "engine/pool/superblock.h"

#include <algorithm>
#include <memory>
#include <random>
#include <vector>

#include "engine/base/status.h"
#include "engine/log/journal.h"
#include "engine/redundancy/bad_page.h"

namespace pangolin {
namespace {

Superblock NewSuperblock(const Magic& magic, const PoolLayout& layout, const Geometry& geometry) {
  std::random_device device;
  std::seed_seq entropy{device(), device(), device(), device(), device(), device()};
  std::mt19937_64 random =
      layout.seed != 0 ? std::mt19937_64(layout.seed) : std::mt19937_64(entropy);
  Superblock block{.magic = magic,
                   .format_version = kFormatVersion,
                   .seed = random(),
                   .mirror_offset = geometry.mirror_distance(),
                   .log_bytes = layout.log_bytes,
                   .first_zone_chunks = layout.zone_chunks[0],
                   .rows = layout.rows,
                   .parity_rows = 1,
                   .protection = static_cast<uint32_t>(layout.protection),
                   .checksum_kind = layout.checksum == ChecksumKind::kAdler32 ? kChecksumAdler32
                                                                              : kChecksumCrc32c};
  for (uint8_t& byte : block.uuid) byte = static_cast<uint8_t>(random());
  block.uuid[6] = (block.uuid[6] & 0x0f) | 0x40;  // RFC 4122, version 4
  block.uuid[8] = (block.uuid[8] & 0x3f) | 0x80;
  block.checksum = SuperblockChecksum(block);
  return block;
}

absl::Status WritePage(Volume& volume, uint64_t offset, Bytes page) {
  PGL_RETURN_IF_ERROR(StreamMetadata(volume, offset, page));
  return volume.Fence({offset, kPageBytes});
}

// A device may hold anything, so the mark goes first: without it a crash would leave bytes that
// look like somebody else's.
absl::Status WipeMetadataAndParity(Volume& volume) {
  // A page whose write-back failed in an earlier try might not reach the device again.
  if (PageCache* cache = volume.media.page_cache()) {
    cache->Drop(std::vector<Range>{{0, volume.media.size()}});
  }
  Page mark{};
  StoreAs(mark.data(), kCreatingMagic);
  PGL_RETURN_IF_ERROR(WritePage(volume, 0, mark));
  for (const Zone& zone : volume.geometry.zones()) {
    for (uint64_t at = std::max(zone.start, kPageBytes); at < zone.data().offset;
         at += kPageBytes) {
      PGL_RETURN_IF_ERROR(StreamMetadata(volume, at, Page{}));
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<Superblock> FormatAs(const Magic& magic, Media& media, const PoolLayout& layout,
                                    bool media_is_zeroed) {
  PGL_ASSIGN_OR_RETURN(const Geometry geometry,
                       Geometry::Make(layout.rows, layout.log_bytes, layout.zone_chunks));
  PGL_CHECK(geometry.end() <= layout.pool_bytes && layout.pool_bytes <= media.size());
  const auto volume =
      std::make_unique<Volume>(media, NewSuperblock(magic, layout, geometry), geometry, nullptr);
  if (!media_is_zeroed) PGL_RETURN_IF_ERROR(WipeMetadataAndParity(*volume));

  volume->chunks.Reset(geometry.chunk_count());
  for (ChunkIndex chunk = 0; chunk < geometry.chunk_count(); ++chunk) {
    volume->chunks.MarkDirty(chunk);
  }
  CheckpointPage checkpoint{.pool_bytes = layout.pool_bytes,
                            .zone_count = static_cast<uint32_t>(layout.zone_chunks.size())};
  std::ranges::copy(layout.zone_chunks, checkpoint.zone_chunks.begin());
  PGL_RETURN_IF_ERROR(std::make_unique<Journal>(*volume)->Format(checkpoint));
  PGL_RETURN_IF_ERROR(volume->ledger_page.Write(BytesOf(LedgerPage{})));

  // The second copy goes first, so that the mark stays until a whole superblock exists.
  PGL_RETURN_IF_ERROR(WritePage(*volume, geometry.mirror_distance(), BytesOf(volume->superblock)));
  PGL_RETURN_IF_ERROR(WritePage(*volume, 0, BytesOf(volume->superblock)));
  return volume->superblock;
}

}  // namespace

PoolLayout PoolLayout::ForSize(uint64_t pool_bytes, const PoolFormat& format,
                               uint64_t max_log_bytes) {
  return {.pool_bytes = pool_bytes,
          .zone_chunks = Geometry::SplitIntoZones(pool_bytes),
          .rows = format.rows,
          .log_bytes = std::clamp(RoundDown(std::min(pool_bytes / 128, max_log_bytes), kChunkBytes),
                                  kMiB, 8 * kMiB),
          .protection = format.protection,
          .checksum = format.checksum};
}

absl::Status FormatPool(Media& media, const PoolLayout& layout, bool media_is_zeroed) {
  return FormatAs(kPoolMagic, media, layout, media_is_zeroed).status();
}

absl::StatusOr<Superblock> FormatUnfinished(Media& media, const PoolLayout& layout,
                                            bool media_is_zeroed) {
  return FormatAs(kCreatingMagic, media, layout, media_is_zeroed);
}

absl::Status FinishFormat(Volume& volume) {
  Superblock block = volume.superblock;
  block.magic = kPoolMagic;
  block.checksum = SuperblockChecksum(block);
  // Past the volume, which takes no writes once the pool is closed.
  for (const uint64_t offset : {block.mirror_offset, uint64_t{0}}) {
    if (!volume.media.Stream(offset, BytesOf(block))) {
      return absl::UnavailableError("cannot write the superblock: a media error");
    }
    PGL_RETURN_IF_ERROR(volume.media.Fence(std::array{Range{offset, kPageBytes}}));
  }
  return absl::OkStatus();
}

}  // namespace pangolin
