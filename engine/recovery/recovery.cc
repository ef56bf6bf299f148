#include "engine/recovery/recovery.h"

#include <algorithm>
#include <map>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/heap/entry_guess.h"
#include "engine/log/chunk_table.h"
#include "engine/log/log_entry.h"
#include "engine/log/log_scan.h"
#include "engine/recovery/replay.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"
#include "engine/tx/verified_read.h"

namespace pangolin {
namespace {

// The errors that the steps below ignore have made the pool read-only. It then keeps its log for
// the next open, and still serves reads.

std::vector<Range> MetadataButLog(const Geometry& geometry) {
  std::vector<Range> ranges{{0, kLogOffset}, {geometry.mirror_distance(), kLogOffset}};
  for (const Zone& zone : geometry.zones()) {
    ranges.push_back(zone.table());
    ranges.push_back({zone.table_offset + zone.mirror_distance(), zone.table().length});
  }
  return ranges;
}

// A process that was killed may have left stores that can be read and are not durable. Recovery is
// about to rely on them, and to overwrite the copies that are.
void PersistMetadata(Volume& volume) {
  const std::vector<Range> ranges = MetadataButLog(volume.geometry);
  volume.media.Flush(ranges);
  volume.FenceAll().IgnoreError();
}

// A crash may have left the four copies of a page apart. That is no fault.
void RestoreState(Engine& engine, bool ledger_found, bool clean_shutdown) {
  Volume& volume = engine.volume;
  if (ledger_found) {
    volume.ledger.Restore(LoadAs<LedgerPage>(volume.ledger_page.contents().data()),
                          volume.geometry.end());
    engine.mender.RestoreMetadata(kLedgerOffset, clean_shutdown).IgnoreError();
  } else {
    volume.ledger.Record(RepairClock().Event(FaultKind::kScribble, Region::kSuperblock,
                                             {kLedgerOffset, 2 * kPageBytes}, true));
    volume.ledger.WantScrub();  // to find again what it listed
  }
  engine.mender.RestoreMetadata(kCheckpointOffset, clean_shutdown).IgnoreError();
}

// This is also the whole of an upgrade, which changes one word in each copy. A damaged one goes
// first, so that the other is not rewritten while it is the last.
void RestoreSuperblocks(Volume& volume) {
  for (const bool damaged : {true, false}) {
    for (const uint64_t offset : {volume.geometry.mirror_distance(), uint64_t{0}}) {
      Superblock found{};
      const bool sound =
          ReadMetadataPage(volume, offset, MutableBytesOf(found)) &&
          SameBytes(BytesOf(found), BytesOf(InFormat(volume.superblock, found.format_version)));
      if (sound == damaged) continue;
      RestoreMetadataPage(volume, offset, BytesOf(volume.superblock), damaged).IgnoreError();
    }
  }
}

// A write-back that failed under the last process has left pages in the cache that the device does
// not have. After a clean shutdown only a recovery can have, which had not yet got past metadata.
void DropCache(const Volume& volume, bool metadata_only) {
  PageCache* cache = volume.media.page_cache();
  if (cache == nullptr) return;
  cache->Drop(metadata_only ? MetadataButLog(volume.geometry)
                            : std::vector<Range>{{0, volume.media.size()}});
}

PoolPreview Preview(const Engine& engine, const std::vector<FoundRecord>& records) {
  PoolPreview preview{.format = FormatOf(engine.volume.superblock),
                      .anchors = engine.journal.last_checkpoint().anchors,
                      .has_objects = engine.volume.chunks.allocated_bytes() > 0};
  ForEachEntry(records, [&](const LogEntry& entry) {
    preview.has_objects |= entry.kind == LogEntry::Kind::kChunk;
    if (const std::optional<AnchorChange> change = entry.anchor_change()) {
      preview.anchors[change->index] = change->AppliedTo(preview.anchors[change->index]);
    }
  });
  return preview;
}

// An entry that the log sets may have been torn by a crash in a checkpoint, which is no fault.
void DropLoggedEntries(const std::vector<FoundRecord>& records, TableDamage& damage) {
  if (damage.one_copy.empty() && damage.both_copies.empty()) return;
  absl::flat_hash_set<uint64_t> logged;
  ForEachEntry(records, [&](const LogEntry& entry) {
    if (entry.kind == LogEntry::Kind::kChunk) logged.insert(entry.target);
  });
  const auto is_logged = [&](ChunkIndex chunk) { return logged.contains(chunk); };
  std::erase_if(damage.one_copy, is_logged);
  std::erase_if(damage.both_copies, is_logged);
  std::erase_if(damage.hidden, is_logged);
}

void RepairTable(Volume& volume, const TableDamage& damage) {
  const RepairClock clock;
  std::map<uint64_t, bool> repaired_by_page;
  const auto page_of = [&](ChunkIndex chunk) {
    return RoundDown(TableOffsetOf(volume.geometry, chunk), kPageBytes);
  };
  for (const ChunkIndex chunk : damage.one_copy) repaired_by_page[page_of(chunk)] = true;
  for (const ChunkIndex chunk : damage.both_copies) {
    const absl::StatusOr<ChunkEntry> guessed = GuessEntry(volume, chunk);
    // No checkpoint may say that the chunk is unknown, if the next open could work it out.
    if (!guessed.ok() && !volume.gives_up_pages) {
      volume.ledger.StopWrites(guessed.status()).IgnoreError();
    }
    const ChunkEntry guess = guessed.value_or(ChunkEntry::Unknown());
    volume.chunks.Set(chunk, guess);
    repaired_by_page.try_emplace(page_of(chunk), true).first->second &=
        guess != ChunkEntry::Unknown();
  }
  for (const auto& [page, repaired] : repaired_by_page) {
    volume.ledger.Record(
        clock.Event(FaultKind::kScribble, Region::kAllocator, {page, kPageBytes}, repaired));
  }
  // A guess may take in dead slots that parity has dropped.
  if (!damage.both_copies.empty()) volume.ledger.WantScrub();

  uint64_t unknown = 0;
  for (ChunkIndex chunk = 0; chunk < volume.geometry.chunk_count(); ++chunk) {
    if (volume.chunks.Get(chunk) == ChunkEntry::Unknown()) ++unknown;
  }
  volume.ledger.NoteUnknownChunks(unknown);
}

// The saved list may be older than a free that the log has just replayed.
void RecheckLost(Volume& volume) {
  for (const uint64_t offset : volume.ledger.Lost()) {
    if (volume.geometry.ChunkAt(offset)) {
      volume.ledger.NoteSpoiled(RoundDown(offset, kChunkBytes));
    } else {
      volume.ledger.SetLost({offset, 1}, {});
    }
  }
  for (const uint64_t slot : volume.ledger.DeferredIn({0, volume.geometry.end()})) {
    if (LocateSlot(volume, ObjectId{slot})) {
      volume.ledger.NoteSpoiled(RoundDown(slot, kChunkBytes));
    } else {
      volume.ledger.SetDeferred(slot, false);
    }
  }
}

// An open that went on without metadata that may come back would soon overwrite it.
absl::Status RequireMetadata(const Volume& volume, const LogContents& log, const TableDamage& table,
                             bool ledger_found, bool accept_loss) {
  absl::Status hidden = log.unreadable;
  if (!table.hidden.empty()) {
    hidden =
        UnreadablePageError(RoundDown(TableOffsetOf(volume.geometry, table.hidden[0]), kPageBytes));
  }
  if (!ledger_found && volume.ledger_page.may_be_hidden())
    hidden = UnreadablePageError(kLedgerOffset);
  if (!hidden.ok()) PGL_RETURN_IF_ERROR(DeviceAnswers(volume));
  if (accept_loss) return absl::OkStatus();
  if (!hidden.ok()) {
    return absl::UnavailableError(
        absl::StrCat(hidden.message(), ". If it is gone for good, `pangolin-pool check --repair ",
                     "--accept-log-loss` goes on without it"));
  }
  if (log.loss.ok()) return absl::OkStatus();
  return absl::DataLossError(absl::StrCat(
      log.loss.message(), ", so some committed writes are missing. `pangolin-pool salvage`, or ",
      "`pangolin-pool check --repair --accept-log-loss`, goes on without them"));
}

}  // namespace

absl::Status LoadCheckpoint(Engine& engine) {
  Volume& volume = engine.volume;
  DropCache(volume, /*metadata_only=*/true);
  PGL_RETURN_IF_ERROR(engine.journal.Load());
  const CheckpointPage& checkpoint = engine.journal.last_checkpoint();
  if (checkpoint.zone_count > kMaxZones ||
      checkpoint.zone_chunks[0] != volume.superblock.first_zone_chunks) {
    return absl::DataLossError("the checkpoint contradicts the superblock");
  }
  PGL_ASSIGN_OR_RETURN(
      Geometry geometry,
      Geometry::Make(volume.superblock.rows, volume.superblock.log_bytes,
                     std::span(checkpoint.zone_chunks).first(checkpoint.zone_count)));
  if (geometry.end() > checkpoint.pool_bytes) {
    return absl::DataLossError("the checkpoint's zones do not fit its size");
  }
  if (checkpoint.pool_bytes > volume.media.size()) {
    return absl::FailedPreconditionError(absl::StrCat("the pool is truncated: it has ",
                                                      volume.media.size(), " of ",
                                                      checkpoint.pool_bytes, " bytes"));
  }
  const std::span loans(checkpoint.loans);
  if (checkpoint.epoch_count() > kMaxEpochs ||
      !std::ranges::all_of(loans, [&](LogLoan loan) { return geometry.IsValidLoan(loan); }) ||
      !std::ranges::all_of(loans.subspan(checkpoint.epoch_count()),
                           [](LogLoan loan) { return loan.chunks == 0; })) {
    return absl::DataLossError("the checkpoint names an impossible log");
  }
  volume.geometry = std::move(geometry);
  engine.journal.borrower().Inherit(loans);
  volume.chunks.Reset(volume.geometry.chunk_count());
  if (checkpoint.clean_shutdown == 0 || checkpoint.zone_count > 1) {
    DropCache(volume, /*metadata_only=*/checkpoint.clean_shutdown != 0);
  }
  return absl::OkStatus();
}

absl::StatusOr<RecoveryReport> Recover(Engine& engine, const PoolOptions& options) {
  Volume& volume = engine.volume;
  const bool clean_shutdown = engine.journal.last_checkpoint().clean_shutdown != 0;

  LogContents log = ScanLog(volume, engine.journal);
  TableDamage table_damage = LoadChunkTable(volume);
  DropLoggedEntries(log.records, table_damage);
  const bool ledger_found = volume.ledger_page.Load();
  if (options.admit) PGL_RETURN_IF_ERROR(options.admit(Preview(engine, log.records)));
  PGL_RETURN_IF_ERROR(
      RequireMetadata(volume, log, table_damage, ledger_found, options.accept_log_loss));

  PersistMetadata(volume);
  RestoreState(engine, ledger_found, clean_shutdown);
  if (!log.loss.ok() || !log.unreadable.ok()) {
    volume.ledger.Record(
        RepairClock().Event(FaultKind::kScribble, Region::kLog, volume.geometry.log(), false));
    volume.ledger.WantScrub();
  }

  PGL_RETURN_IF_ERROR(Remirror(engine, log));
  volume.gives_up_pages = options.accept_log_loss;
  Replay(engine, log.records);
  RepairTable(volume, table_damage);
  if (volume.features.parity && !volume.features.parity_log) RecomputeParity(volume, log.records);
  {
    const Journal::Pause pause(engine.journal);
    const bool may_put_off = !options.accept_log_loss && table_damage.both_copies.empty();
    const bool ended = EndReplay(engine, pause, log, may_put_off).ok();
    volume.gives_up_pages = false;
    // The next open might find a record that this one has not. So if syncs fail, readers must not
    // be told that it is absent.
    if (!ended && (log.met_torn_record || log.met_bad_page)) {
      PGL_RETURN_IF_ERROR(volume.media.Fence({}));
    }
    // After a crash the copies differ wherever a record was cut short, which is no fault.
    if (ended) engine.journal.Mend(pause, volume.geometry.log(), clean_shutdown).IgnoreError();
  }
  RestoreSuperblocks(volume);

  engine.heap.Build();
  if (volume.ledger.Writable().ok()) engine.journal.borrower().SetLender(engine.heap);
  RecheckLost(volume);
  engine.mender.Settle();
  return RecoveryReport{.clean_shutdown = clean_shutdown,
                        .transactions_replayed = log.records.size()};
}

}  // namespace pangolin
