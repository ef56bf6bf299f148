#include "engine/tx/extent_buffer.h"

#include <algorithm>
#include <cstring>

#include "engine/base/status.h"
#include "engine/tx/canary.h"

namespace pangolin {

ChunkIndex ExtentBuffer::first_chunk() const {
  const uint64_t start = object_.shape.whole().offset;
  return volume_.geometry.ZoneAt(start).ChunkOf(start);
}

absl::StatusOr<MutableBytes> ExtentBuffer::Open(Range range) {
  if (payload_ == nullptr) {
    const uint64_t length = object_.shape.payload().length;
    // A line for each canary, and then room for a new object's table.
    std::byte* memory = arena_.AllocateLarge(object_.shape.whole().length + 2 * kCacheLineBytes);
    if (memory == nullptr) return absl::ResourceExhaustedError("out of memory for a micro-buffer");
    payload_ = memory + kCacheLineBytes;
    if (is_new_) std::memset(payload_, 0, length);
    PlaceCanaries({payload_, object_.size});
  }
  if (!is_new_) {
    if (volume_.features.parity && range.length > 0) {
      const uint64_t first = object_.shape.payload().offset + range.offset;
      volume_.media.PrefetchToWrite({volume_.geometry.ParityOf(first), 1});
    }
    for (uint64_t at = PagesOf(range).offset; at < range.end(); at += kPageBytes) {
      if (!segments_before_.contains(at / kPageBytes)) PGL_RETURN_IF_ERROR(LoadSegment(at));
    }
  }
  return MutableBytes(payload_ + range.offset, range.length);
}

bool ExtentBuffer::HasOpened(Range range) const {
  bool opened = is_new_;
  for (uint64_t at = PagesOf(range).offset; !opened && at < range.end(); at += kPageBytes) {
    opened = segments_before_.contains(at / kPageBytes);
  }
  return opened;
}

absl::Status ExtentBuffer::LoadSegment(uint64_t at) {
  const ExtentShape& shape = object_.shape;
  const uint64_t segment = shape.payload().offset + at;
  PrefetchForStore(payload_ + at);
  volume_.media.Prefetch({segment, kPageBytes});
  for (uint64_t line = at; line < std::min(at + kPageBytes, object_.size);
       line += kCacheLineBytes) {
    PrefetchForStore(payload_ + line);
  }
  const auto place = static_cast<uint32_t>(shape.SumSlotOf(segment) - shape.table().offset);
  if (!sum_slots_.contains(place)) {
    const MutableBytes slot(arena_.Allocate(uint64_t{2} * ExtentShape::kSlotBytes),
                            ExtentShape::kSlotBytes);
    PGL_RETURN_IF_ERROR(ReadSlot(volume_, shape.SumSlotOf(segment), slot));
    CopyTo(slot.data() + slot.size(), slot);
    sum_slots_[place] = slot.data();
  }
  const MutableBytes page(arena_.Allocate(kPageBytes), kPageBytes);
  PGL_RETURN_IF_ERROR(ReadSegment(
      volume_, segment, LoadAs<uint32_t>(sum_slots_[place] + shape.SumPlaceOf(segment)), page));
  CopyTo(payload_ + at, page.first(std::min(kPageBytes, object_.size - at)));
  segments_before_[at / kPageBytes] = page.data();
  opened_.push_back(at / kPageBytes);
  return absl::OkStatus();
}

bool ExtentBuffer::Seal(ChangeSet& changes) {
  if (payload_ != nullptr && !RemoveCanaries({payload_, object_.size})) return false;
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
  std::byte* new_table = payload_ + shape.payload().length + kCacheLineBytes;
  std::memset(new_table, 0, table.length);
  for (uint64_t at = 0; at < shape.payload().length; at += kPageBytes) {
    const uint64_t segment = shape.payload().offset + at;
    StoreAs(&new_table[shape.SumSlotOf(segment) - table.offset + shape.SumPlaceOf(segment)],
            volume_.sums.ObjectSum(segment, {payload_ + at, kPageBytes}));
  }
  StoreAs(&new_table[sizeof(SlotHeader)], object_.size);
  for (uint64_t at = 0; at < table.length; at += ExtentShape::kSlotBytes) {
    volume_.sums.SealSlot(table.offset + at, {&new_table[at], ExtentShape::kSlotBytes},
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
  add_by_chunk(table, new_table);
  add_by_chunk(shape.payload(), payload_);
}

void ExtentBuffer::SealChanged(ChangeSet& changes) {
  const ExtentShape& shape = object_.shape;
  std::ranges::sort(opened_);
  for (size_t i = 0; i < opened_.size(); ++i) {
    const uint64_t at = opened_[i] * kPageBytes;
    const Range segment{shape.payload().offset + at, kPageBytes};
    const MutableBytes bytes(payload_ + at, kPageBytes);
    std::ranges::fill(bytes.subspan(std::min(kPageBytes, object_.size - at)), std::byte{0});
    const auto edits = changes.AddDifferences(segment, segments_before_[opened_[i]], bytes.data());

    const Range slot{shape.SumSlotOf(segment.offset), ExtentShape::kSlotBytes};
    const std::byte* before = sum_slots_[slot.offset - shape.table().offset];
    std::byte* after = sum_slots_[slot.offset - shape.table().offset] + slot.length;
    std::byte* sum = after + shape.SumPlaceOf(segment.offset);
    StoreAs(sum, SumAfter(volume_.sums, LoadAs<uint32_t>(sum), edits, segment.offset, segment.end(),
                          bytes));
    if (i + 1 < opened_.size() &&
        shape.SumSlotOf(shape.payload().offset + opened_[i + 1] * kPageBytes) == slot.offset) {
      continue;
    }
    volume_.sums.SealSlot(slot.offset, {after, slot.length}, SlotState::kExtentSums, 0, 0);
    changes.AddDifferences(slot, before, after);
  }
}

}  // namespace pangolin
