#include "engine/pool/superblock.h"

#include <algorithm>
#include <memory>
#include <optional>
#include <random>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/log/journal.h"
#include "engine/redundancy/bad_page.h"

namespace pangolin {
namespace {

// The second superblock lies past the first copy of the metadata and one row.
constexpr uint64_t kMaxMirrorOffset = 2 * kMaxLogBytes + kMaxZoneChunks * kChunkBytes / kMinRows;
// A device counts as blank if it starts with this many zeros, which covers the usual signatures.
constexpr uint64_t kBlankBytes = 2 * kMiB;

// Empty unless the page at `offset` begins with the magic.
std::optional<Superblock> ReadCandidate(const Media& media, uint64_t offset) {
  Superblock block{};
  if (offset + kPageBytes > media.size() || !media.Read(offset, MutableBytesOf(block.magic)) ||
      block.magic != kPoolMagic || !media.Read(offset, MutableBytesOf(block))) {
    return std::nullopt;
  }
  return block;
}

bool Holds(const Superblock& block, uint64_t offset) {
  return block.checksum == SuperblockChecksum(block) &&
         (offset == 0 || block.mirror_offset == offset || block.format_version != kFormatVersion);
}

// The second copy comes before any data, so the first one found cannot be part of a stored value.
std::optional<Superblock> FindMirror(const Media& media) {
  const uint64_t end = std::min(media.size(), kMaxMirrorOffset);
  for (uint64_t offset = kChunkBytes; offset < end; offset += kChunkBytes) {
    const std::optional<Superblock> block = ReadCandidate(media, offset);
    if (block && Holds(*block, offset)) return block;
  }
  return std::nullopt;
}

bool IsBlank(const Media& media) {
  Page page;
  if (media.size() < kPageBytes || !media.Read(0, page)) return false;
  if (LoadAs<Magic>(page.data()) == kCreatingMagic) return true;
  for (uint64_t at = 0; at + kPageBytes <= std::min(kBlankBytes, media.size()); at += kPageBytes) {
    if (!media.Read(at, page) || page != Page{}) return false;
  }
  return true;
}

absl::Status RequireKnown(const Superblock& block) {
  if (block.format_version != kFormatVersion) {
    return absl::FailedPreconditionError(absl::StrCat(
        "the pool has format version ", block.format_version, ", and this build knows only ",
        kFormatVersion, ": open it with a newer release"));
  }
  if (block.required_features != 0 || block.parity_rows != 1 ||
      block.protection > kProtectionFull ||
      (block.checksum_kind != kChecksumCrc32c && block.checksum_kind != kChecksumAdler32)) {
    return absl::FailedPreconditionError(
        "the pool's format has features that this build does not know: open it with a newer "
        "release");
  }
  return absl::OkStatus();
}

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

PoolLayout PoolLayout::ForSize(uint64_t pool_bytes, const PoolFormat& format) {
  return {.pool_bytes = pool_bytes,
          .zone_chunks = Geometry::SplitIntoZones(pool_bytes),
          .rows = format.rows,
          .log_bytes = std::clamp(RoundDown(pool_bytes / 128, kChunkBytes), kMiB, 8 * kMiB),
          .protection = format.protection,
          .checksum = format.checksum};
}

absl::StatusOr<Superblock> FindSuperblock(const Media& media) {
  const std::optional<Superblock> first = ReadCandidate(media, 0);
  const std::optional<Superblock> found = first && Holds(*first, 0) ? first : FindMirror(media);
  if (found) {
    PGL_RETURN_IF_ERROR(RequireKnown(*found));
    return *found;
  }
  if (first) {
    return absl::DataLossError(absl::StrCat(
        "both copies of the superblock are damaged or cut off (the first says format version ",
        first->format_version, ")"));
  }
  if (IsBlank(media)) return absl::NotFoundError("it is blank, and not a Pangolin pool");
  return absl::FailedPreconditionError("it is not a Pangolin pool");
}

absl::StatusOr<Geometry> FirstZoneOf(const Superblock& superblock) {
  PGL_ASSIGN_OR_RETURN(Geometry geometry,
                       Geometry::Make(superblock.rows, superblock.log_bytes,
                                      std::span(&superblock.first_zone_chunks, 1)));
  if (geometry.mirror_distance() != superblock.mirror_offset) {
    return absl::DataLossError("the superblock contradicts itself");
  }
  return geometry;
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
