#include "engine/scrub/scrub_pass.h"

#include <algorithm>
#include <chrono>
#include <optional>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "engine/media/disk/one_try_each.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/read_ahead.h"

namespace pangolin {
namespace {

// Comparing the log's copies holds up commits, for about 20 microseconds a slice.
constexpr uint64_t kLogSliceBytes = 128 * kKiB;

bool IsFree(const Volume& volume, ChunkIndex chunk) {
  return volume.chunks.Get(chunk) == ChunkEntry();
}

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

absl::Status ScrubPass::Step() {
  const OneTryEach one_try_each;
  Volume& volume = engine_.volume;
  FaultLedger& ledger = volume.ledger;
  PGL_RETURN_IF_ERROR(DeviceAnswers(volume));
  const uint64_t repaired_before = ledger.recent_counts().repaired;
  if (step_ == 0) {
    // Status shows what either failure means. The block under a changed page cannot be checked,
    // and without a checkpoint an idle pool would never write it.
    engine_.mender.RepairListedPages().IgnoreError();
    if (volume.media.page_cache() != nullptr && ledger.Writable().ok()) {
      (engine_.journal.is_empty() ? volume.FenceAll() : engine_.journal.Checkpoint()).IgnoreError();
    }
  }
  const Zone& zone = zones_[zone_];
  uint64_t lost_units = 0;
  const absl::Status status =
      step_in_zone_ == 0 ? ScrubMetadata(zone) : ScrubStripe(zone, step_in_zone_ - 1, lost_units);
  if (!status.ok() || lost_units > 0) PGL_RETURN_IF_ERROR(DeviceAnswers(volume));
  progress_.unrepairable += lost_units + (status.ok() ? 0 : 1);
  Advance();
  if (progress_.done) engine_.mender.RetryUnreadable();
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
  return absl::OkStatus();
}

absl::Status ScrubPass::ScrubMetadata(const Zone& zone) {
  const Range log = engine_.volume.geometry.log();
  ReadAhead ahead(engine_.volume);
  for (const uint64_t copy : {zone.start, zone.start + zone.mirror_distance()}) {
    ahead.Add({copy, zone.meta_bytes});
  }
  ahead.Await();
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
  for (const uint64_t copy : {zone.start, zone.start + zone.mirror_distance()}) {
    for (uint64_t at = copy; status.ok() && at < copy + zone.meta_bytes; at += kChunkBytes) {
      status = MendDevice(engine_.volume, {at, kChunkBytes});
    }
  }
  return status;
}

// What has just come from the device need not be compared with it.
absl::Status ScrubPass::ScrubStripe(const Zone& zone, uint32_t stripe, uint64_t& lost_units) {
  Volume& volume = engine_.volume;
  const Range parity{zone.parity().offset + stripe * kChunkBytes, kChunkBytes};
  ReadAhead ahead(volume);
  std::vector<std::pair<ChunkIndex, bool>> chunks;
  for (uint32_t index = stripe; index < zone.data_chunks; index += zone.row_chunks()) {
    const ChunkIndex chunk = zone.first_chunk + index;
    chunks.emplace_back(chunk,
                        !IsFree(volume, chunk) && ahead.Add(volume.geometry.ChunkRange(chunk)));
  }
  const bool parity_was_cold = volume.features.parity && ahead.Add(parity);
  absl::Status status = ProbeFreeChunks(zone, stripe);
  ahead.Await();

  for (const auto& [chunk, was_cold] : chunks) {
    std::optional<ChunkInspection> inspection(std::in_place, volume, chunk);
    status.Update(inspection->status());
    if (inspection->entry() != ChunkEntry()) status.Update(inspection->ProbeUnusedPart());
    lost_units += inspection->lost().size();
    if (!inspection->status().ok() || was_cold) continue;
    const Range covered = inspection->covered();
    const std::vector<Range> broken = inspection->broken();
    inspection.reset();  // no commit need wait for the device
    status.Update(MendDevice(volume, covered, broken));
  }
  if (!volume.features.parity) return status;
  const absl::Status checked = engine_.mender.CheckParity(parity, true);
  status.Update(checked.ok() && !parity_was_cold ? MendDevice(volume, parity) : checked);
  return status;
}

// They are in no column, so each step takes neighbours, which a disk reads faster.
absl::Status ScrubPass::ProbeFreeChunks(const Zone& zone, uint32_t stripe) {
  Volume& volume = engine_.volume;
  const auto share = static_cast<uint32_t>(DivideUp(zone.data_chunks, zone.row_chunks()));
  const ChunkIndex end = std::min(zone.first_chunk + (stripe + 1) * share, zone.end_chunk());
  absl::Status status;
  for (ChunkIndex chunk = zone.first_chunk + stripe * share; chunk < end; ++chunk) {
    const ChunkIndex first = chunk;
    while (chunk < end && IsFree(volume, chunk)) ++chunk;
    if (chunk == first) continue;
    const Range free{volume.geometry.ChunkRange(first).offset, (chunk - first) * kChunkBytes};
    if (volume.media.SurelyReads(free)) continue;
    ReadAhead ahead(volume);
    ahead.Add(free);
    for (ChunkIndex one = first; one < chunk; ++one) {
      status.Update(ChunkInspection(volume, one).ProbeUnusedPart());
    }
  }
  return status;
}

}  // namespace pangolin
