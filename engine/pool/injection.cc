// Fault drills: real damage, of which the repair code is told nothing.
#include <algorithm>
#include <random>
#include <vector>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/pool/pool_impl.h"
#include "engine/tx/verified_read.h"

namespace pangolin {
namespace {

// Every byte changes. A page that already faults is left as it is.
void Scribble(Volume& volume, Range range, uint64_t seed) {
  std::mt19937_64 random(seed);
  for (uint64_t page = PagesOf(range).offset; page < range.end(); page += kPageBytes) {
    const Range part = range.Intersect({page, kPageBytes});
    Page buffer;
    const MutableBytes bytes = MutableBytes(buffer).first(part.length);
    if (!volume.media.Read(part.offset, bytes)) continue;
    for (std::byte& byte : bytes) byte ^= static_cast<std::byte>(1 + random() % 255);
    if (volume.media.Write(part.offset, bytes)) volume.media.Flush(std::span(&part, 1));
  }
}

// Walks the chunks from a random one on, to the first in which `part` finds anything.
template <typename Part>
Range FirstChunkPart(const Volume& volume, std::mt19937_64& random, Part part) {
  const ChunkIndex count = volume.geometry.chunk_count();
  const ChunkIndex first = random() % count;
  for (ChunkIndex step = 0; step < count; ++step) {
    const ChunkIndex chunk = (first + step) % count;
    const Range found =
        part(volume.geometry.ChunkRange(chunk).offset, volume.chunks.Get(chunk).covered_bytes());
    if (found.length > 0) return found;
  }
  return {};
}

Range PickRange(const Volume& volume, Region region, std::mt19937_64& random) {
  const Geometry& geometry = volume.geometry;
  const Zone& zone = geometry.zones()[random() % geometry.zones().size()];
  const uint64_t copy = random() % 2;
  switch (region) {
    case Region::kSuperblock:
      return {copy * geometry.mirror_distance(), kPageBytes};
    case Region::kLog:
      return {kLogOffset + copy * geometry.mirror_distance(), geometry.log().length};
    case Region::kAllocator:
      return {zone.table_offset + copy * zone.mirror_distance(),
              zone.data_chunks * sizeof(TableEntry)};
    case Region::kParity:
      return zone.parity();
    case Region::kFreeSpace:
      return FirstChunkPart(volume, random, [](uint64_t start, uint64_t covered) {
        return Range{start + RoundUp(covered, kPageBytes),
                     kChunkBytes - RoundUp(covered, kPageBytes)};
      });
    case Region::kIndex:
    case Region::kValue:
      break;
  }
  return {};
}

}  // namespace

absl::StatusOr<FaultSite> Pool::InjectFault(FaultKind kind, FaultSite site, uint64_t seed) {
  Volume& volume = impl_->engine->volume;
  const uint64_t pool_bytes = impl_->pool_bytes;
  if (site.length_bytes == 0 || site.offset >= pool_bytes ||
      site.length_bytes > pool_bytes - site.offset) {
    return absl::InvalidArgumentError(absl::StrCat(site.length_bytes, " bytes at offset ",
                                                   site.offset, " do not lie within the pool's ",
                                                   pool_bytes));
  }
  Range range{site.offset, site.length_bytes};
  if (kind == FaultKind::kScribble) {
    Scribble(volume, range, seed);
    return site;
  }
  range = PagesOf(range).Intersect({0, RoundDown(pool_bytes, kPageBytes)});
  if (range.length == 0) return absl::InvalidArgumentError("the pool has no whole page there");
  for (uint64_t page = range.offset; page < range.end(); page += kPageBytes) {
    PGL_RETURN_IF_ERROR(volume.media.PoisonPage(page));
  }
  return FaultSite{range.offset, range.length};
}

absl::StatusOr<FaultSite> Pool::PickSite(Region region, uint64_t seed) {
  std::mt19937_64 random(seed);
  const Range range = PickRange(impl_->engine->volume, region, random);
  if (range.length == 0)
    return absl::FailedPreconditionError("the pool has nothing in that region");
  const uint64_t skipped = RoundDown(random() % range.length, kGranuleBytes);
  return FaultSite{range.offset + skipped, range.length - skipped};
}

absl::StatusOr<FaultSite> Pool::SiteOf(ObjectId id) {
  const Volume& volume = impl_->engine->volume;
  if (const std::optional<Slot> slot = LocateSlot(volume, id)) {
    return FaultSite{slot->range.offset + sizeof(SlotHeader),
                     slot->range.length - sizeof(SlotHeader)};
  }
  PGL_ASSIGN_OR_RETURN(const ExtentShape shape, LocateExtent(volume, id));
  return FaultSite{shape.payload().offset, shape.payload().length};
}

}  // namespace pangolin
