#include "engine/tx/slot_buffer.h"

#include <cstring>

#include "engine/tx/canary.h"

namespace pangolin {

static_assert(kCanaryBytes == sizeof(SlotHeader));

SlotBuffer SlotBuffer::ForNew(Arena& arena, const Slot& slot, const std::byte* before,
                              uint32_t size, uint32_t type) {
  SlotBuffer buffer(slot, before, arena.Allocate(slot.range.length + kCanaryBytes));
  std::memset(buffer.image_, 0, slot.range.length);
  buffer.size_ = size;
  buffer.type_ = type;
  buffer.is_new_ = true;
  PlaceCanaries(buffer.bytes());
  return buffer;
}

SlotBuffer SlotBuffer::ForExisting(Arena& arena, const Slot& slot, const std::byte* before) {
  SlotBuffer buffer(slot, before, arena.Allocate(slot.range.length + kCanaryBytes));
  CopyBytes(buffer.image_, before, slot.range.length);
  const auto header = LoadAs<SlotHeader>(before);
  buffer.size_ = header.size;
  buffer.type_ = header.type;
  PlaceCanaries(buffer.bytes());
  return buffer;
}

SlotBuffer SlotBuffer::ForFree(Arena& arena, const Slot& slot, const std::byte* before) {
  SlotBuffer buffer(slot, before, arena.Allocate(sizeof(SlotHeader)));
  buffer.freed_ = true;
  return buffer;
}

void SlotBuffer::Reshape(uint32_t size, uint32_t type) {
  type_ = type;
  if (size == size_) return;
  overrun_ |= !RemoveCanaries(bytes());
  std::memset(bytes().data() + std::min(size, size_), 0,
              std::max(size, size_) - std::min(size, size_));
  size_ = size;
  PlaceCanaries(bytes());
}

void SlotBuffer::Free() {
  overrun_ |= !RemoveCanaries(bytes());
  freed_ = true;
}

bool SlotBuffer::Seal(const Checksums& sums, ChangeSet& changes) {
  if (!freed_) overrun_ |= !RemoveCanaries(bytes());
  if (overrun_) return false;
  const Range range = slot_.range;
  const auto slot_bytes = static_cast<uint32_t>(range.length);
  if (is_new_) {
    // Even if it was freed again: every slot below a run's high-water mark must verify.
    sums.SealSlot(range.offset, {image_, range.length},
                  freed_ ? SlotState::kDead : SlotState::kLive, type_, size_);
    changes.edits.push_back({range, before_, image_});
    changes.chunk_edits.push_back({.chunk = slot_.chunk,
                                   .slot_bytes = slot_bytes,
                                   .used_at_least = slot_.index() + 1,
                                   .live_change = freed_ ? 0 : 1});
  } else if (freed_) {
    auto header = LoadAs<SlotHeader>(before_);
    header.state = SlotState::kDead;
    header.check = sums.HeaderCheck(range, header);
    StoreAs(image_, header);
    changes.edits.push_back({{range.offset, sizeof header}, before_, image_});
    changes.chunk_edits.push_back(
        {.chunk = slot_.chunk, .slot_bytes = slot_bytes, .live_change = -1});
  } else {
    SealChanged(sums, changes);
  }
  return true;
}

void SlotBuffer::SealChanged(const Checksums& sums, ChangeSet& changes) {
  constexpr uint64_t kHeaderBytes = sizeof(SlotHeader);
  const Range range = slot_.range;
  const Bytes body(image_ + kHeaderBytes, range.length - kHeaderBytes);
  const std::span<const Edit> edits = changes.AddDifferences(
      {range.offset + kHeaderBytes, body.size()}, before_ + kHeaderBytes, body.data());
  const uint32_t sum =
      SumAfter(sums, LoadAs<SlotHeader>(before_).body_sum, edits, range.offset, range.end(), body);
  sums.SealHeader(range, image_, sum, SlotState::kLive, type_, size_);
  if (std::memcmp(before_, image_, kHeaderBytes) == 0) return;
  if (edits.empty() || edits[0].range.offset > range.offset + kCacheLineBytes) {
    changes.edits.push_back({{range.offset, kHeaderBytes}, before_, image_});
  } else {
    Edit& first = changes.edits[changes.edits.size() - edits.size()];
    first = {{range.offset, first.range.end() - range.offset}, before_, image_};
  }
}

}  // namespace pangolin
