#include "engine/pool/growth.h"

#include <new>
#include <optional>
#include <utility>
#include <vector>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/pool/blank_zone.h"

namespace pangolin {
namespace {

absl::Status CheckStep(const Geometry& geometry, uint64_t pool_bytes, uint64_t size_bytes) {
  const uint64_t zones_left = kMaxZones - geometry.zones().size();
  if (zones_left == 0) {
    return absl::InvalidArgumentError(
        absl::StrCat("the pool has ", kMaxZones, " zones, which is the limit, so it stays at ",
                     pool_bytes, " bytes: restore a backup into a larger pool"));
  }
  const uint64_t least = pool_bytes + kMinGrowthBytes;
  if (size_bytes < least) {
    return absl::InvalidArgumentError(
        absl::StrCat("a size of ", size_bytes, " bytes is too small: the pool has ", pool_bytes,
                     " bytes, ", size_bytes < pool_bytes ? "cannot shrink, " : "",
                     "and grows by 64 MiB or more, so the least size is ", least, " bytes (",
                     DivideUp(least, kMiB), "MiB)"));
  }
  const uint64_t most = geometry.end() + zones_left * kMaxZoneChunks * kChunkBytes;
  if (size_bytes > most) {
    return absl::InvalidArgumentError(
        absl::StrCat("a size of ", size_bytes, " bytes is too large: a pool has at most ",
                     kMaxZones, " zones of 16 GiB, so this one can reach ", most, " bytes"));
  }
  return absl::OkStatus();
}

// Returns the offset from which the medium holds zeros. The size is synced even if it has not
// changed: a process that was killed may have left it so.
absl::StatusOr<uint64_t> ExtendDurably(Engine& engine, Range added) {
  Volume& volume = engine.volume;
  PGL_ASSIGN_OR_RETURN(const uint64_t zeros_from, volume.media.Extend(added));
  engine.direct.FollowMedia();
  const absl::Status synced = volume.media.SyncSize();
  if (absl::IsUnavailable(synced)) return volume.ledger.StopWrites(synced);
  PGL_RETURN_IF_ERROR(synced);
  return zeros_from;
}

// Before the checkpoint, while a failure still leaves the pool as it was.
absl::Status GrowTables(Engine& engine, ChunkIndex count) {
  try {
    if (std::optional<ChunkMap::Table> larger = engine.volume.chunks.RoomFor(count)) {
      const Journal::Pause pause(engine.journal);
      engine.volume.chunks.MoveTo(*std::move(larger));
    }
    engine.heap.MakeRoomFor(count);
  } catch (const std::bad_alloc&) {
    return absl::ResourceExhaustedError("there is not enough memory for the larger pool's tables");
  }
  return absl::OkStatus();
}

// The zones come before their chunks are handed out, so whoever holds a chunk can find its zone.
void PublishZones(Pool::Impl& pool, const Geometry& grown, uint64_t pool_bytes) {
  Geometry& geometry = pool.engine->volume.geometry;
  const ChunkIndex first_new = geometry.chunk_count();
  {
    const std::scoped_lock lock(pool.publishing);
    geometry.Append(grown);
    pool.pool_bytes = pool_bytes;
  }
  pool.engine->heap.ListFrom(first_new);
}

}  // namespace

// The checkpoint is the moment of growth. What is written before it lies outside the old pool, and
// nothing can use the new zones until it is durable.
absl::Status AppendZones(Pool::Impl& pool, std::span<const uint32_t> added_chunks,
                         uint64_t pool_bytes) {
  Engine& engine = *pool.engine;
  Volume& volume = engine.volume;
  PGL_RETURN_IF_ERROR(volume.ledger.Writable());
  std::vector<uint32_t> zone_chunks;
  for (const Zone& zone : volume.geometry.zones()) {
    zone_chunks.push_back((zone.data().end() - zone.start) / kChunkBytes);
  }
  zone_chunks.insert(zone_chunks.end(), added_chunks.begin(), added_chunks.end());
  PGL_ASSIGN_OR_RETURN(
      const Geometry grown,
      Geometry::Make(volume.superblock.rows, volume.superblock.log_bytes, zone_chunks));
  const Range added{pool.pool_bytes, pool_bytes - pool.pool_bytes};
  PGL_CHECK(added.offset < pool_bytes && grown.end() <= pool_bytes);

  PGL_ASSIGN_OR_RETURN(const uint64_t zeros_from, ExtendDurably(engine, added));
  for (const Zone& zone : grown.zones().last(added_chunks.size())) {
    PGL_RETURN_IF_ERROR(WriteBlankZone(volume, zone, zeros_from));
  }
  PGL_RETURN_IF_ERROR(GrowTables(engine, grown.chunk_count()));
  PGL_RETURN_IF_ERROR(engine.journal.SaveZones(zone_chunks, pool_bytes));
  PublishZones(pool, grown, pool_bytes);

  // The new space may have pages on the kernel's list. Status says if there is no list.
  engine.mender.RepairListedPages().IgnoreError();
  return absl::OkStatus();
}

absl::Status Pool::Grow(uint64_t size_bytes) {
  const std::scoped_lock lock(impl_->growing);
  if (size_bytes == impl_->pool_bytes) return absl::OkStatus();
  const Geometry& geometry = impl_->engine->volume.geometry;
  PGL_RETURN_IF_ERROR(CheckStep(geometry, impl_->pool_bytes, size_bytes));
  return AppendZones(*impl_, Geometry::SplitIntoZones(size_bytes - geometry.end()), size_bytes);
}

}  // namespace pangolin
