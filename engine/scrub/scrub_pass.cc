#include "engine/scrub/scrub_pass.h"

#include <chrono>
#include "engine/base/status.h"
#include "engine/redundancy/chunk_inspection.h"

namespace pangolin {
namespace {

// Comparing the log's copies holds up commits, for about 20 microseconds a slice.
constexpr uint64_t kLogSliceBytes = 128 * kKiB;

}  // namespace

ScrubPass::ScrubPass(Engine& engine, uint64_t first_step)
    : engine_(engine), zones_(engine.volume.geometry.zones()), from_the_start_(first_step == 0) {
  progress_.total_bytes = zones_.back().data().end();
  while (step_ < first_step && !progress_.done) Advance();
}

uint64_t ScrubPass::StepBytes() const {
  const Zone& zone = zones_[zone_];
  if (step_in_zone_ == 0) return 2 * zone.meta_bytes;
  return (1 + DivideUp(zone.data_chunks - (step_in_zone_ - 1), zone.row_chunks())) * kChunkBytes;
}

void ScrubPass::Advance() {
  progress_.scanned_bytes += StepBytes();
  ++step_;
  if (++step_in_zone_ > zones_[zone_].row_chunks()) {
    step_in_zone_ = 0;
    progress_.done = ++zone_ == zones_.size();
  }
}

void ScrubPass::Step() {
  FaultLedger& ledger = engine_.volume.ledger;
  const uint64_t repaired_before = ledger.recent_counts().repaired;
  if (step_ == 0) engine_.mender.RepairListedPages().IgnoreError();  // status says if there is none
  const Zone& zone = zones_[zone_];
  const absl::Status status =
      step_in_zone_ == 0 ? ScrubMetadata(zone) : ScrubStripe(zone, step_in_zone_ - 1);
  if (!status.ok()) ++progress_.unrepairable;
  Advance();
  if (progress_.done && from_the_start_) ledger.NoteFullScrub();
  if (progress_.done) {
    engine_.last_scrub_unix_millis =
        std::chrono::system_clock::now().time_since_epoch() / std::chrono::milliseconds(1);
  }
  if (progress_.done && engine_.volume.features.checksums) {
    engine_.unverified_bytes_at_last_scrub = engine_.unverified_bytes.load();
  }
  engine_.mender.Settle();
  progress_.repaired += ledger.recent_counts().repaired - repaired_before;
}

absl::Status ScrubPass::ScrubMetadata(const Zone& zone) {
  const Range log = engine_.volume.geometry.log();
  absl::Status status;
  for (uint64_t at = zone.start; at < zone.start + zone.meta_bytes;) {
    if (log.Contains(at)) {
      const Range slice = log.Intersect({at, kLogSliceBytes});
      status.Update(engine_.journal.Mend(Journal::Pause(engine_.journal), slice, true));
      at = slice.end();
    } else {
      status.Update(engine_.mender.RestoreMetadata(at, true));
      at += kPageBytes;
    }
  }
  return status;
}

absl::Status ScrubPass::ScrubStripe(const Zone& zone, uint32_t stripe) {
  absl::Status status;
  for (uint32_t index = stripe; index < zone.data_chunks; index += zone.row_chunks()) {
    ChunkInspection inspection(engine_.volume, zone.first_chunk + index);
    status.Update(inspection.status());
    status.Update(inspection.ProbeUnusedPart());
    progress_.unrepairable += inspection.lost_count();
  }
  status.Update(
      engine_.mender.CheckParity({zone.parity().offset + stripe * kChunkBytes, kChunkBytes}, true));
  return status;
}

}  // namespace pangolin
