#include "engine/heap/entry_guess.h"

#include <algorithm>
#include <vector>

#include "engine/format/extent.h"
#include "engine/redundancy/device.h"

namespace pangolin {
namespace {

// A header's check depends on its slot's size and place, so it holds for the right class only.
ChunkEntry GuessRun(const Checksums& sums, uint64_t start, Bytes bytes, uint32_t slot_bytes) {
  uint32_t used = 0;
  uint32_t dead = 0;
  for (uint32_t index = 0; index < SlotsPerChunk(slot_bytes); ++index) {
    const uint64_t at = uint64_t{index} * slot_bytes;
    const auto header = LoadAs<SlotHeader>(&bytes[at]);
    if (!sums.HeaderHolds({start + at, slot_bytes}, header)) {
      if (index == 0) break;
      continue;
    }
    if (header.state > SlotState::kLost) break;
    used = index + 1;
    if (header.state == SlotState::kDead) ++dead;
  }
  return used == 0 ? ChunkEntry::Unknown() : ChunkEntry::Run(slot_bytes, used, used - dead);
}

}  // namespace

absl::StatusOr<ChunkEntry> GuessEntry(const Volume& volume, ChunkIndex chunk) {
  const ChunkEntry previous = chunk > 0 ? volume.chunks.Get(chunk - 1) : ChunkEntry();
  const uint64_t start = volume.geometry.ChunkRange(chunk).offset;
  std::vector<std::byte> bytes(kChunkBytes);
  for (uint64_t at = 0; at < kChunkBytes; at += kPageBytes) {
    if (volume.media.Read(start + at, MutableBytes(bytes).subspan(at, kPageBytes))) continue;
    if (MayComeBack(volume, start + at)) return UnreadablePageError(start + at);
    return ChunkEntry::Unknown();
  }

  // Slots go first: a dead extent's head stays readable after its other chunks have been reused.
  for (const uint32_t slot_bytes : kSlotSizes) {
    const ChunkEntry run = GuessRun(volume.sums, start, bytes, slot_bytes);
    if (run.is_run()) return run;
  }
  const Bytes head = Bytes(bytes).first(ExtentShape::kSlotBytes);
  if (volume.sums.SlotHolds(start, head) &&
      LoadAs<SlotHeader>(head.data()).state == SlotState::kExtentHead) {
    const auto size = std::min(LoadAs<uint64_t>(&head[sizeof(SlotHeader)]), 16 * kGiB);
    const ChunkEntry extent = ChunkEntry::Extent(0, ExtentShape::ChunksFor(size));
    if (volume.geometry.IsValidEntry(chunk, extent)) return extent;
  }
  if (previous.kind() == ChunkEntry::Kind::kExtent && previous.position() + 1 < previous.length()) {
    return ChunkEntry::Extent(previous.position() + 1, previous.length());
  }
  const bool never_used = std::ranges::all_of(bytes, [](std::byte b) { return b == std::byte{0}; });
  return never_used ? ChunkEntry() : ChunkEntry::Unknown();
}

}  // namespace pangolin
