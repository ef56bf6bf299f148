// Finds an object from its id, and copies it out of the pool verified.
#pragma once

#include <cstdint>
#include <optional>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/object.h>

#include "engine/format/extent.h"
#include "engine/heap/slot_cache.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

inline uint64_t OffsetOf(ObjectId id) { return static_cast<uint64_t>(id); }

// Bounds come from the allocator's table, never from the object's own header.
inline std::optional<Slot> LocateSlot(const Volume& volume, ObjectId id) {
  const std::optional<ChunkIndex> chunk = volume.geometry.ChunkAt(OffsetOf(id));
  if (!chunk) return std::nullopt;
  const ChunkEntry entry = volume.chunks.Get(*chunk);
  const auto within = static_cast<uint32_t>(OffsetOf(id) % kChunkBytes);
  if (!entry.is_run() || within >= entry.covered_bytes() || within % entry.slot_bytes() != 0) {
    return std::nullopt;
  }
  return Slot{*chunk, {OffsetOf(id), entry.slot_bytes()}};
}

// These repair what they must, so call them with no column lock held.
absl::Status ReadSlot(Volume& volume, uint64_t offset, MutableBytes out);
absl::Status ReadSegment(Volume& volume, uint64_t offset, uint32_t sum, MutableBytes out);
// Those that `range` of an object touches, each into the page that `room_for` its offset gives.
absl::Status ReadSegments(Volume& volume, const ExtentShape& shape, Range range,
                          absl::FunctionRef<MutableBytes(uint64_t)> room_for);

// OK for a live slot, else the error for whoever asked for it.
absl::Status RequireLive(uint64_t offset, const SlotHeader& header);

struct LargeObject {
  ExtentShape shape;
  uint64_t size = 0;
  uint32_t type = 0;
};

// For an id that LocateSlot does not know. The error says why if it names no extent either.
absl::StatusOr<ExtentShape> LocateExtent(const Volume& volume, ObjectId id);
absl::StatusOr<LargeObject> ReadExtentHead(Volume& volume, ObjectId id);

absl::StatusOr<ObjectView> ReadObject(Volume& volume, ObjectId id, ReadBuffer& buffer);
// These two repair nothing, and give only what is live.
bool TryReadSlot(const Volume& volume, Range slot, MutableBytes out, bool verify);
std::optional<ObjectView> TryReadObject(const Volume& volume, ObjectId id, ReadBuffer& buffer,
                                        bool verify);

}  // namespace pangolin
