#include "engine/tx/extent_buffer.h"

#include <utility>

#include "engine/base/status.h"
#include "engine/tx/canary.h"

namespace pangolin {

ExtentBuffer::~ExtentBuffer() {
  if (guarded_) RemoveCanaries({payload(), object_.size});
}

ChunkIndex ExtentBuffer::first_chunk() const {
  const uint64_t start = object_.shape.whole().offset;
  return volume_.geometry.ZoneAt(start).ChunkOf(start);
}

std::byte* ExtentBuffer::payload() const { return memory_.get() + kCanaryBytes; }

absl::StatusOr<MutableBytes> ExtentBuffer::Open(Range range) {
  if (!memory_) {
    memory_.reset(
        static_cast<std::byte*>(std::calloc(object_.shape.payload().length + 2 * kCanaryBytes, 1)));
    if (!memory_) return absl::ResourceExhaustedError("out of memory for a micro-buffer");
    PlaceCanaries({payload(), object_.size});
    guarded_ = true;
  }
  if (!is_new_) {
    for (uint64_t at = PagesOf(range).offset; at < range.end(); at += kPageBytes) {
      if (!segments_before_.contains(at)) PGL_RETURN_IF_ERROR(LoadSegment(at));
    }
  }
  return MutableBytes(payload() + range.offset, range.length);
}

absl::Status ExtentBuffer::LoadSegment(uint64_t at) {
  const ExtentShape& shape = object_.shape;
  const uint64_t segment = shape.payload().offset + at;
  if (!sum_slots_.contains(shape.SumSlotOf(segment))) {
    TableSlot slot{};
    PGL_RETURN_IF_ERROR(ReadSlot(volume_, shape.SumSlotOf(segment), slot));
    sum_slots_[shape.SumSlotOf(segment)] = {slot, slot};
  }
  const TableSlot& sums = sum_slots_[shape.SumSlotOf(segment)].before;
  Page page;
  PGL_RETURN_IF_ERROR(
      ReadSegment(volume_, segment, LoadAs<uint32_t>(&sums[shape.SumPlaceOf(segment)]), page));
  CopyTo(payload() + at, Bytes(page).first(std::min(kPageBytes, object_.size - at)));
  segments_before_[at] = page;
  return absl::OkStatus();
}

bool ExtentBuffer::Seal(ChangeSet& changes) {
  if (std::exchange(guarded_, false) && !RemoveCanaries({payload(), object_.size})) return false;
  if (is_new_ != freed_) SetEntries(changes);
  if (freed_) return true;
  if (is_new_) {
    SealNew(changes);
  } else {
    SealChanged(changes);
  }
  return true;
}

void ExtentBuffer::SetEntries(ChangeSet& changes) const {
  const uint32_t length = object_.shape.chunks();
  for (uint32_t position = 0; position < length; ++position) {
    changes.chunk_edits.push_back({.chunk = first_chunk() + position,
                                   .replacement = freed_ ? ChunkEntry::DeadExtent(position, length)
                                                         : ChunkEntry::Extent(position, length)});
  }
}

void ExtentBuffer::SealNew(ChangeSet& changes) {
  const ExtentShape& shape = object_.shape;
  const Range table = shape.table();
  new_table_.resize(table.length);
  for (uint64_t at = 0; at < shape.payload().length; at += kPageBytes) {
    const uint64_t segment = shape.payload().offset + at;
    StoreAs(&new_table_[shape.SumSlotOf(segment) - table.offset + shape.SumPlaceOf(segment)],
            volume_.sums.Sum(segment, {payload() + at, kPageBytes}));
  }
  StoreAs(&new_table_[sizeof(SlotHeader)], object_.size);
  for (uint64_t at = 0; at < table.length; at += ExtentShape::kSlotBytes) {
    volume_.sums.SealSlot(table.offset + at, {&new_table_[at], ExtentShape::kSlotBytes},
                          at == 0 ? SlotState::kExtentHead : SlotState::kExtentSums,
                          at == 0 ? object_.type : 0, 0);
  }
  const auto add_by_chunk = [&](Range range, const std::byte* bytes) {
    for (uint64_t chunk = RoundDown(range.offset, kChunkBytes); chunk < range.end();
         chunk += kChunkBytes) {
      const Range part = range.Intersect({chunk, kChunkBytes});
      changes.edits.push_back({part, nullptr, bytes + (part.offset - range.offset)});
    }
  };
  add_by_chunk(table, new_table_.data());
  add_by_chunk(shape.payload(), payload());
}

void ExtentBuffer::SealChanged(ChangeSet& changes) {
  const ExtentShape& shape = object_.shape;
  for (const auto& [at, before] : segments_before_) {
    const uint64_t segment = shape.payload().offset + at;
    changes.AddDifferences({segment, kPageBytes}, before.data(), payload() + at);
    StoreAs(&sum_slots_[shape.SumSlotOf(segment)].after[shape.SumPlaceOf(segment)],
            volume_.sums.Sum(segment, {payload() + at, kPageBytes}));
  }
  for (auto& [offset, slot] : sum_slots_) {
    volume_.sums.SealSlot(offset, slot.after, SlotState::kExtentSums, 0, 0);
    changes.AddDifferences({offset, ExtentShape::kSlotBytes}, slot.before.data(),
                           slot.after.data());
  }
}

}  // namespace pangolin
