#include "engine/tx/verified_read.h"

#include <array>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/media/disk/one_try_each.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"

namespace pangolin {
namespace {

absl::Status NoObject(uint64_t offset) {
  return absl::NotFoundError(absl::StrCat("there is no object at offset ", offset));
}

absl::Status BeyondRepair(uint64_t offset) {
  return absl::DataLossError(
      absl::StrCat("the object at offset ", offset, " is damaged beyond repair"));
}

// The first read may only have met a commit half way. The inspection waits for that, then repairs.
absl::Status ReadInspected(Volume& volume, uint64_t offset, MutableBytes out,
                           absl::FunctionRef<bool()> holds) {
  const Range unit{offset, out.size()};
  const ChunkInspection inspection(volume, volume.geometry.ZoneAt(offset).ChunkOf(offset), offset);
  PGL_RETURN_IF_ERROR(inspection.status());
  if (inspection.covered().Intersect(unit) != unit) return NoObject(offset);
  if (volume.ledger.IsDeferred(offset)) return NoObject(offset);
  if (inspection.IsUnreadable(unit)) {
    return UnreadableError(absl::StrCat("the object at offset ", offset,
                                        ", and parity cannot rebuild it; try again when it does"));
  }
  if (inspection.IsBroken(unit)) return BeyondRepair(offset);
  CopyTo(out.data(), inspection.BytesAt(unit));
  return holds() ? absl::OkStatus() : NoObject(offset);
}

// Going straight to the page spares a second signal, and a pass over the whole chunk.
absl::Status RepairPagesOf(Volume& volume, Range unit) {
  ColumnSet columns;
  volume.AddColumns(unit, columns);
  const ColumnGuard guard(volume.locks, columns);
  return RepairBadPages(volume, unit, unit.offset);
}

// Has a unit on an unreadable page wait, if an inspection would only try the rest of the chunk's
// pages in vain. The next retry inspects it.
bool LeaveWaiting(Volume& volume, uint64_t offset) {
  if (volume.ledger.IsWaiting(offset)) return true;
  if (volume.ledger.IsBeyondRepair(offset) || DeviceAnswers(volume).ok()) return false;
  volume.ledger.SetLost({offset, 1}, {}, {&offset, 1});
  return true;
}

template <typename Verifier>
absl::Status ReadUnit(Volume& volume, uint64_t offset, MutableBytes out, Verifier holds) {
  const bool read = volume.TryRead(offset, out);
  if (read && holds()) return absl::OkStatus();
  const OneTryEach one_try_each;
  if (!read) {
    absl::Status repaired = RepairPagesOf(volume, {offset, out.size()});
    if (repaired.ok() && volume.TryRead(offset, out) && holds()) return absl::OkStatus();
    if (IsUnreadable(repaired) && LeaveWaiting(volume, offset)) return repaired;
  }
  return ReadInspected(volume, offset, out, holds);
}

MutableBytes RoomIn(ReadBuffer& buffer, uint64_t bytes) {
  if (buffer.size() < bytes) buffer.resize(bytes);
  return MutableBytes(buffer).first(bytes);
}

absl::StatusOr<ObjectView> ReadLargeObject(Volume& volume, ObjectId id, ReadBuffer& buffer) {
  PGL_ASSIGN_OR_RETURN(const LargeObject object, ReadExtentHead(volume, id));
  const MutableBytes out = RoomIn(buffer, RoundUp(object.size, kPageBytes));
  PGL_RETURN_IF_ERROR(ReadSegments(volume, object.shape, {0, object.size},
                                   [&](uint64_t at) { return out.subspan(at, kPageBytes); }));
  return ObjectView{object.type, out.first(object.size)};
}

}  // namespace

absl::Status ReadSlot(Volume& volume, uint64_t offset, MutableBytes out) {
  if (volume.ledger.IsDeferred(offset)) return NoObject(offset);
  return ReadUnit(volume, offset, out, [&] { return volume.sums.SlotHolds(offset, out); });
}

absl::Status ReadSegment(Volume& volume, uint64_t offset, uint32_t sum, MutableBytes out) {
  return ReadUnit(volume, offset, out, [&] { return volume.sums.ObjectSum(offset, out) == sum; });
}

absl::Status ReadSegments(Volume& volume, const ExtentShape& shape, Range range,
                          absl::FunctionRef<MutableBytes(uint64_t)> room_for) {
  std::array<std::byte, ExtentShape::kSlotBytes> sums{};
  uint64_t sums_offset = 0;
  for (uint64_t at = PagesOf(range).offset; at < range.end(); at += kPageBytes) {
    const uint64_t segment = shape.payload().offset + at;
    if (shape.SumSlotOf(segment) != sums_offset) {
      sums_offset = shape.SumSlotOf(segment);
      PGL_RETURN_IF_ERROR(ReadSlot(volume, sums_offset, sums));
    }
    const auto sum = LoadAs<uint32_t>(&sums[shape.SumPlaceOf(segment)]);
    PGL_RETURN_IF_ERROR(ReadSegment(volume, segment, sum, room_for(at)));
  }
  return absl::OkStatus();
}

absl::Status RequireLive(uint64_t offset, const SlotHeader& header) {
  if (header.state == SlotState::kLive) return absl::OkStatus();
  return header.state == SlotState::kLost ? BeyondRepair(offset) : NoObject(offset);
}

absl::StatusOr<ExtentShape> LocateExtent(const Volume& volume, ObjectId id) {
  const std::optional<ChunkIndex> chunk = volume.geometry.ChunkAt(OffsetOf(id));
  const ChunkEntry entry = chunk ? volume.chunks.Get(*chunk) : ChunkEntry();
  if (entry.kind() == ChunkEntry::Kind::kUnknown) return BeyondRepair(OffsetOf(id));
  if (entry.kind() != ChunkEntry::Kind::kExtent || entry.position() != 0 ||
      OffsetOf(id) % kChunkBytes != 0) {
    return NoObject(OffsetOf(id));
  }
  return ExtentShape(OffsetOf(id), entry.length());
}

absl::StatusOr<LargeObject> ReadExtentHead(Volume& volume, ObjectId id) {
  PGL_ASSIGN_OR_RETURN(const ExtentShape shape, LocateExtent(volume, id));
  std::array<std::byte, ExtentShape::kSlotBytes> head{};
  PGL_RETURN_IF_ERROR(ReadSlot(volume, OffsetOf(id), head));
  const auto header = LoadAs<SlotHeader>(head.data());
  const auto size = LoadAs<uint64_t>(&head[sizeof header]);
  if (header.state != SlotState::kExtentHead || size > shape.payload().length) {
    return BeyondRepair(OffsetOf(id));
  }
  return LargeObject{shape, size, header.type};
}

absl::StatusOr<ObjectView> ReadObject(Volume& volume, ObjectId id, ReadBuffer& buffer) {
  const std::optional<Slot> slot = LocateSlot(volume, id);
  if (!slot) return ReadLargeObject(volume, id, buffer);
  const MutableBytes out = RoomIn(buffer, slot->range.length);
  PGL_RETURN_IF_ERROR(ReadSlot(volume, slot->range.offset, out));
  const auto header = LoadAs<SlotHeader>(out.data());
  PGL_RETURN_IF_ERROR(RequireLive(slot->range.offset, header));
  return ObjectView{header.type, out.subspan(sizeof header, header.size)};
}

bool TryReadSlot(const Volume& volume, Range slot, MutableBytes out, bool verify) {
  if (!volume.TryRead(slot.offset, out, verify)) return false;
  const auto header = LoadAs<SlotHeader>(out.data());
  const bool holds =
      verify ? volume.sums.SlotHolds(slot.offset, out) && !volume.ledger.IsDeferred(slot.offset)
             : volume.sums.HeaderHolds(slot, header) && !volume.ledger.IsSuspect(slot.offset);
  return holds && header.state == SlotState::kLive;
}

[[gnu::flatten]] std::optional<ObjectView> TryReadObject(const Volume& volume, ObjectId id,
                                                         ReadBuffer& buffer, bool verify) {
  const std::optional<Slot> slot = LocateSlot(volume, id);
  if (!slot) return std::nullopt;
  const MutableBytes out = RoomIn(buffer, slot->range.length);
  if (!TryReadSlot(volume, slot->range, out, verify)) return std::nullopt;
  const auto header = LoadAs<SlotHeader>(out.data());
  return ObjectView{header.type, out.subspan(sizeof header, header.size)};
}

}  // namespace pangolin
