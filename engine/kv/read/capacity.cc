#include "engine/kv/read/capacity.h"

#include <algorithm>
#include <array>

#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/read/reading.h"
#include "engine/pool/pool_impl.h"

namespace pangolin::kv {
namespace {

constexpr uint64_t kAssumedKeyBytes = 256;
constexpr uint64_t kPartBytes = kMaxSlotObjectBytes - sizeof(PieceHeader) - kAssumedKeyBytes;
constexpr uint64_t kPartsPerChunk = kChunkBytes / kMaxSlotBytes;
// For the two smaller pieces that may end a value, and a run that its draft keeps from being
// emptied.
constexpr uint64_t kChunksForOddPieces = 3;
constexpr ChunkIndex kMaxChunksExamined = 1 << 18;  // 16 GiB

// The chunks that a put could get, by compaction if need be; any count from `wanted` up may be
// given as `wanted`. Only in a pool that is nearly full does this read much of the chunk table.
uint64_t ObtainableChunks(Pool& pool, uint64_t wanted) {
  const Volume& volume = pool.impl().engine->volume;
  const PoolStatus status = pool.GetStatus();
  // What is lost cannot be moved, nor can what lies behind it.
  const bool can_compact = status.health != Health::kDataLoss;
  const uint64_t stuck = volume.ledger.Stuck().size();  // each may take a chunk out of use
  // Each size class may leave a run partly filled, and slots fill all but 1/64 of a chunk.
  const uint64_t slack_bytes = (kSizeClasses + stuck) * kChunkBytes + status.space.used_bytes / 63;
  if (can_compact && status.space.free_bytes >= wanted * kChunkBytes + slack_bytes) return wanted;

  uint64_t chunks = 0;
  std::array<uint64_t, kSizeClasses> free_slots{};
  // The heap fills from the bottom.
  const ChunkIndex end = volume.geometry.chunk_count();
  const ChunkIndex first = end - std::min(end, kMaxChunksExamined);
  for (ChunkIndex chunk = end; chunk-- > first && chunks < wanted + stuck;) {
    const ChunkEntry entry = volume.chunks.Get(chunk);
    if (entry.allocated_bytes() == 0) {
      ++chunks;
    } else if (entry.is_run() && can_compact) {
      const uint32_t slots = SlotsPerChunk(entry.slot_bytes());
      uint64_t& scattered = free_slots[SizeClassOf(entry.slot_bytes())];
      scattered += slots - entry.live();
      if (scattered < slots) continue;
      scattered -= slots;
      ++chunks;
    }
  }
  return chunks - std::min(chunks, stuck);
}

// A split makes up to two nodes on each level and a root, and each may need a run of its own.
absl::StatusOr<uint64_t> ChunksForIndex(Committed& store) {
  uint64_t levels = 0;
  PGL_RETURN_IF_ERROR(Read(store, [&](Reader& reader) {
    PGL_ASSIGN_OR_RETURN(const ObjectId id, reader.Root());
    if (id == ObjectId::kNull) return absl::OkStatus();
    PGL_ASSIGN_OR_RETURN(const NodeView root, reader.Node(id, std::nullopt));
    levels = root.level() + 1;
    return absl::OkStatus();
  }));
  return 2 * levels + 1;
}

// An object's share of its run.
uint64_t ShareOfRun(uint64_t object_bytes) {
  return DivideUp(kChunkBytes, SlotsPerChunk(Pool::CapacityFor(object_bytes) + sizeof(SlotHeader)));
}

}  // namespace

uint64_t LargestValueBytes(Committed& store) {
  const absl::StatusOr<uint64_t> for_index = ChunksForIndex(store);
  if (!for_index.ok() || !store.pool().Writable().ok()) return 0;
  const uint64_t for_record = *for_index + 1;
  const uint64_t fixed = for_record + kChunksForOddPieces;
  const uint64_t chunks =
      ObtainableChunks(store.pool(), fixed + DivideUp(kMaxValueBytes, kPartsPerChunk * kPartBytes));
  if (chunks < for_record) return 0;
  if (chunks < fixed) return kMaxTailBytes;
  return std::min<uint64_t>(((chunks - fixed) * kPartsPerChunk + 1) * kPartBytes, kMaxValueBytes);
}

void Footprint::Add(std::string_view key, std::string_view value) {
  const ValueLayout layout(key, value);
  data_bytes_ += ShareOfRun(layout.record_bytes());
  for (size_t index = 0; index < layout.piece_count(); ++index) {
    data_bytes_ += ShareOfRun(layout.piece_bytes(index));
  }
  // Nodes may be left half full. With long keys they hold only a few cells, and the inner nodes
  // take as much again as the leaves.
  const uint64_t cell_bytes = Cell{key}.bytes();
  data_bytes_ += cell_bytes <= 64 ? cell_bytes * 5 / 2 : cell_bytes * 5;
}

uint64_t Footprint::PoolBytes(const PoolFormat& format) const {
  uint64_t bytes = data_bytes_ + kSizeClasses * kChunkBytes;   // a partly filled run of each size
  bytes += bytes / (format.rows - 1);                          // parity
  bytes += bytes / 1024 + kMiB;                                // chunk tables, and rounding
  return bytes + 2 * std::clamp(bytes / 120, kMiB, 8 * kMiB);  // the log
}

}  // namespace pangolin::kv
