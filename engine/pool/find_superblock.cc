#include "engine/pool/find_superblock.h"

#include <algorithm>
#include <optional>
#include <vector>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/redundancy/checksum.h"

namespace pangolin {
namespace {

// The second superblock lies past the first copy of the metadata and one row.
constexpr uint64_t kMaxMirrorOffset = 2 * kMaxLogBytes + kMaxZoneChunks * kChunkBytes / kMinRows;
// A device counts as blank if it starts with this many zeros, which covers the usual signatures.
constexpr uint64_t kBlankBytes = 2 * kMiB;

// What the rest of the medium says for a superblock. More is better, in the order of the fields.
struct Evidence {
  bool fits = false;   // a checkpoint verifies, and the medium is as large as that says
  bool fills = false;  // and no larger
  // Another pool's slots may have come with the overwrite, and then take less than a row and lie
  // before ours. Or they were left in free space, and a pool that has filled a row lies before
  // them.
  uint64_t filled_row_earliness = 0;
  uint64_t first_slot = 0;
  // A young pool may have all its writes in its log. One that was closed without slots has none.
  bool was_left_open = false;
  int metadata_pages = 0;  // that verify
  bool is_mirror = false;  // far more gets written over the front of a file than into its middle

  auto operator<=>(const Evidence&) const = default;
};

// From the first to the last of the chunks, in the first rows, that begin with a slot.
Range SpanOfSlots(const Media& media, const Zone& zone, const Checksums& sums) {
  const Range rows = zone.data().Intersect({zone.data().offset, 3 * zone.row_bytes});
  Range span;
  for (uint64_t at = rows.offset; at < rows.end(); at += kChunkBytes) {
    SlotHeader header{};
    const auto holds = [&](uint32_t bytes) { return sums.HeaderHolds({at, bytes}, header); };
    if (!media.Read(at, MutableBytesOf(header)) || std::ranges::none_of(kSlotSizes, holds))
      continue;
    if (span.offset == 0) span.offset = at;
    span.length = at - span.offset;
  }
  return span;
}

Evidence Weigh(const Media& media, const Superblock& block, bool is_first, bool with_data) {
  const absl::StatusOr<Geometry> geometry = FirstZoneOf(block);
  if (!geometry.ok() || geometry->end() > media.size()) return {};
  const Zone& zone = geometry->zones()[0];
  const Checksums sums(block.seed);
  Evidence evidence{.is_mirror = !is_first};
  bool has_table = false;
  for (const uint64_t copy : {uint64_t{0}, zone.mirror_distance()}) {
    for (const uint64_t page : {kCheckpointOffset, kCheckpointOffset + kPageBytes}) {
      CheckpointPage found{};
      if (!media.Read(copy + page, MutableBytesOf(found)) ||
          found.frame.checksum != sums.FrameSum(kCheckpointOffset, BytesOf(found))) {
        continue;
      }
      ++evidence.metadata_pages;
      evidence.was_left_open |= found.clean_shutdown == 0;
      evidence.fits |= found.pool_bytes <= media.size();
      evidence.fills |= found.pool_bytes == media.size();
    }
    TableEntry entry{};
    if (media.Read(copy + zone.table_offset, MutableBytesOf(entry)) &&
        entry.check == sums.TableCheck(0, entry.packed)) {
      ++evidence.metadata_pages;
      has_table = true;
    }
  }
  if (!evidence.fits) return {};
  if (const Range slots = with_data && has_table ? SpanOfSlots(media, zone, sums) : Range();
      slots.offset != 0) {
    if (slots.length >= zone.row_bytes) evidence.filled_row_earliness = ~slots.offset;
    evidence.first_slot = slots.offset;
    evidence.was_left_open = false;
  }
  return evidence;
}

bool IsSamePool(const Superblock& one, const Superblock& other) {
  return one.uuid == other.uuid && one.seed == other.seed;
}

class SuperblockSearch {
 public:
  explicit SuperblockSearch(const Media& media) : media_(media) {}

  // Another pool's bytes may lie over either superblock, with its checkpoint and even its second
  // superblock. So one that verifies is taken on trust only if its pool is all of the medium.
  std::optional<Superblock> Run() {
    first_ = ReadCandidate(0);
    const bool first_holds = first_ && Holds(*first_, 0);
    if (first_holds) {
      pools_.push_back(*first_);
      if (Consider(first_->mirror_offset) && Weigh(media_, *first_, true, false).fills) {
        return pools_[0];
      }
    }
    const uint64_t end = std::min(media_.size(), kMaxMirrorOffset);
    for (uint64_t offset = kChunkBytes; offset < end; offset += kChunkBytes) {
      const size_t known = pools_.size();
      Consider(offset);
      if (pools_.size() > known && Weigh(media_, pools_.back(), false, false).fills &&
          (!first_holds || pools_.back().mirror_offset >= first_->mirror_offset)) {
        break;
      }
    }
    if (pools_.size() < 2) return pools_.empty() ? std::nullopt : std::optional(pools_[0]);
    return std::ranges::max(pools_, {}, [&](const Superblock& block) {
      return Weigh(media_, block, first_holds && IsSamePool(block, *first_), true);
    });
  }

  // Why Run found none.
  [[nodiscard]] absl::Status Failure() const {
    if (met_unreadable_) return UnreadableError("either superblock; try again when it does");
    if (first_) {
      return absl::DataLossError(absl::StrCat(
          "both copies of the superblock are damaged or cut off (the first says format version ",
          first_->format_version, ")"));
    }
    if (IsBlank()) return absl::NotFoundError("it is blank, and not a Pangolin pool");
    return absl::FailedPreconditionError("it is not a Pangolin pool");
  }

 private:
  // Empty unless the page at `offset` begins with the magic.
  std::optional<Superblock> ReadCandidate(uint64_t offset) {
    Superblock block{};
    if (offset > media_.size() || media_.size() - offset < kPageBytes) return std::nullopt;
    if (media_.Read(offset, MutableBytesOf(block.magic))) {
      if (block.magic != kPoolMagic) return std::nullopt;
      if (media_.Read(offset, MutableBytesOf(block))) return block;
    }
    met_unreadable_ |= absl::IsUnavailable(media_.WhyBad(RoundDown(offset, kPageBytes)));
    return std::nullopt;
  }

  static bool Holds(const Superblock& block, uint64_t offset) {
    return block.checksum == SuperblockChecksum(block) &&
           (offset == 0 || block.mirror_offset == offset || block.format_version > kFormatVersion);
  }

  // Returns whether there is a second superblock here, of a pool that was found before. An upgrade
  // may have reached only one of the two.
  bool Consider(uint64_t offset) {
    constexpr size_t kMaxPools = 8;
    const std::optional<Superblock> block = offset == 0 ? std::nullopt : ReadCandidate(offset);
    if (!block || !Holds(*block, offset)) return false;
    for (Superblock& known : pools_) {
      if (!IsSamePool(known, *block)) continue;
      if (block->format_version > known.format_version) known = *block;
      return true;
    }
    if (pools_.size() < kMaxPools) pools_.push_back(*block);
    return false;
  }

  [[nodiscard]] bool IsBlank() const {
    Page page;
    if (media_.size() < kPageBytes || !media_.Read(0, page)) return false;
    if (LoadAs<Magic>(page.data()) == kCreatingMagic) return true;
    const uint64_t end = std::min(kBlankBytes, media_.size());
    for (uint64_t at = 0; at + kPageBytes <= end; at += kPageBytes) {
      if (!media_.Read(at, page) || page != Page{}) return false;
    }
    return true;
  }

  const Media& media_;
  std::optional<Superblock> first_;
  std::vector<Superblock> pools_;  // in the order in which they were found
  bool met_unreadable_ = false;
};

absl::Status RequireKnown(const Superblock& block) {
  if (block.format_version < kOldestFormatVersion || block.format_version > kFormatVersion) {
    return absl::FailedPreconditionError(absl::StrCat(
        "the pool has format version ", block.format_version, ", and this build knows only up to ",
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

}  // namespace

absl::StatusOr<Superblock> FindSuperblock(const Media& media) {
  SuperblockSearch search(media);
  const std::optional<Superblock> found = search.Run();
  if (!found) return search.Failure();
  PGL_RETURN_IF_ERROR(RequireKnown(*found));
  return *found;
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

}  // namespace pangolin
