#include "engine/redundancy/volume.h"

#include <utility>

namespace pangolin {

Volume::Volume(Media& medium, const Superblock& block, Geometry first_zone,
               std::function<void(const FaultEvent&)> on_fault)
    : media(medium),
      superblock(block),
      features(FormatOf(block).protection),
      sums(block.seed, features.checksums ? std::optional(FormatOf(block).checksum) : std::nullopt),
      geometry(std::move(first_zone)),
      ledger(std::move(on_fault)),
      ledger_page(*this, kLedgerOffset) {}

absl::Status Volume::Fence(std::span<const Range> ranges) {
  const absl::Status status = media.Fence(ranges);
  return status.ok() ? status : ledger.StopWrites(status);
}

absl::Status Volume::FenceAll() {
  const absl::Status status = media.FenceAll();
  return status.ok() ? status : ledger.StopWrites(status);
}

absl::Status Volume::SaveLedger() {
  const std::scoped_lock lock(ledger_saving);
  const std::optional<LedgerPage> page = ledger.TakeChanges();
  return page ? ledger_page.Write(BytesOf(*page)) : absl::OkStatus();
}

Region Volume::RegionAt(uint64_t offset) const {
  const Zone& zone = geometry.ZoneAt(offset);
  if (zone.parity().Contains(offset)) return Region::kParity;
  if (zone.data().Contains(offset)) {
    const bool covered = offset % kChunkBytes < chunks.Get(zone.ChunkOf(offset)).covered_bytes();
    if (covered) return Region::kValue;
    return loans.Contains(offset) ? Region::kLog : Region::kFreeSpace;
  }
  const uint64_t first_copy = geometry.FirstCopyOf(offset);
  if (first_copy < kLogOffset) return Region::kSuperblock;
  if (geometry.log().Contains(first_copy)) return Region::kLog;
  return zone.table().Contains(first_copy) ? Region::kAllocator : Region::kFreeSpace;
}

void Volume::Describe(Bytes slot, FaultEvent& event) {
  const auto header = LoadAs<SlotHeader>(slot.data());
  if (header.state == SlotState::kDead) event.region = Region::kFreeSpace;
  if (header.state != SlotState::kLive) return;
  event.region = Region::kValue;
  const std::scoped_lock lock(describer_mutex_);
  if (describer_) describer_({header.type, slot.subspan(sizeof header, header.size)}, event);
}

void Volume::SetDescriber(std::function<void(ObjectView, FaultEvent&)> describer) {
  const std::scoped_lock lock(describer_mutex_);
  describer_ = std::move(describer);
}

}  // namespace pangolin
