#include "engine/tx/recovery.h"

#include <algorithm>
#include <array>
#include <map>
#include <set>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/heap/entry_guess.h"
#include "engine/log/chunk_table.h"
#include "engine/log/log_entry.h"
#include "engine/log/log_scan.h"
#include "engine/log/overflow.h"
#include "engine/redundancy/parity.h"
#include "engine/tx/apply.h"

namespace pangolin {
namespace {

// The errors that the steps below ignore have made the pool read-only. It then keeps its log for
// the next open, and still serves reads.

// A process that was killed may have left stores that can be read and are not durable. Recovery is
// about to rely on them, and to overwrite the copies that are.
void PersistMetadata(Volume& volume) {
  std::vector<Range> ranges{{0, kLogOffset}, {volume.geometry.mirror_distance(), kLogOffset}};
  for (const Zone& zone : volume.geometry.zones()) {
    ranges.push_back(zone.table());
    ranges.push_back({zone.table_offset + zone.mirror_distance(), zone.table().length});
  }
  volume.media.Flush(ranges);
  volume.FenceAll().IgnoreError();
}

// A crash may have left the four copies of a page apart. That is no fault.
void RestoreState(Engine& engine, bool clean_shutdown) {
  Volume& volume = engine.volume;
  const bool ledger_found = volume.ledger_page.Load();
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
  engine.mender.RestoreMetadata(0, true).IgnoreError();
}

std::array<Range, 2> LogCopies(const Geometry& geometry) {
  const Range log = geometry.log();
  return {{log, {log.offset + geometry.mirror_distance(), log.length}}};
}

// Replay must not begin until its records can survive the loss of a copy and a second crash. Both
// copies are written, since a process that was killed may have left them in a cache.
absl::Status Remirror(Engine& engine, std::vector<FoundRecord>& records) {
  if (records.empty()) return absl::OkStatus();
  for (FoundRecord& record : records) {
    if (!record.pieces.empty()) {
      PGL_RETURN_IF_ERROR(WriteOverflow(engine.volume, record.pieces, record.entries));
    }
    PGL_RETURN_IF_ERROR(engine.journal.StreamRecord(record.position, record.stored));
  }
  return engine.volume.Fence(LogCopies(engine.volume.geometry));
}

void Replay(Engine& engine, const std::vector<FoundRecord>& records) {
  std::vector<Bytes> entries;
  entries.reserve(records.size());
  for (const FoundRecord& record : records) entries.emplace_back(record.entries);
  ApplyRecords(engine.volume, engine.journal, entries, engine.journal.lane(0).unflushed);
}

// The paper's way, for a pool whose log holds no parity. It trusts the other rows, and so loses
// what is damaged in them: this is the write hole that full protection closes.
void RecomputeParity(Volume& volume, const std::vector<FoundRecord>& records) {
  // Without checksums, only the ledger says that a page was cleared and not yet rewritten.
  for (const auto& [page, ticket] : volume.ledger.Mending()) {
    if (!volume.features.checksums && volume.geometry.IsInRows({page, kPageBytes})) {
      RecomputePage(volume, page).IgnoreError();
    }
  }
  std::set<uint64_t> pages;
  for (const FoundRecord& record : records) {
    for (Bytes rest = record.entries; !rest.empty();) {
      const LogEntry entry = TakeEntry(rest);
      if (entry.kind == LogEntry::Kind::kAnchor) continue;
      // A chunk's entry stands for any fresh bytes of it that skipped the log.
      const Range changed = entry.kind == LogEntry::Kind::kChunk
                                ? volume.geometry.ChunkRange(entry.target)
                                : PagesOf({entry.target, entry.payload.size()});
      for (uint64_t page = changed.offset; page < changed.end(); page += kPageBytes) {
        pages.insert(volume.geometry.ParityOf(page));
      }
    }
  }
  for (const uint64_t page : pages) RecomputePage(volume, page).IgnoreError();
}

// An entry that the log sets may have been torn by a crash in a checkpoint, which is no fault.
void DropLoggedEntries(const std::vector<FoundRecord>& records, TableDamage& damage) {
  if (damage.one_copy.empty() && damage.both_copies.empty()) return;
  absl::flat_hash_set<uint64_t> logged;
  for (const FoundRecord& record : records) {
    for (Bytes rest = record.entries; !rest.empty();) {
      const LogEntry entry = TakeEntry(rest);
      if (entry.kind == LogEntry::Kind::kChunk) logged.insert(entry.target);
    }
  }
  const auto is_logged = [&](ChunkIndex chunk) { return logged.contains(chunk); };
  std::erase_if(damage.one_copy, is_logged);
  std::erase_if(damage.both_copies, is_logged);
}

void RepairTable(Volume& volume, const TableDamage& damage) {
  const RepairClock clock;
  std::map<uint64_t, bool> repaired_by_page;
  const auto page_of = [&](ChunkIndex chunk) {
    return RoundDown(TableOffsetOf(volume.geometry, chunk), kPageBytes);
  };
  for (const ChunkIndex chunk : damage.one_copy) repaired_by_page[page_of(chunk)] = true;
  for (const ChunkIndex chunk : damage.both_copies) {
    const ChunkEntry guess = GuessEntry(volume, chunk);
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
}

}  // namespace

absl::Status LoadCheckpoint(Engine& engine) {
  PGL_RETURN_IF_ERROR(engine.journal.Load());
  Volume& volume = engine.volume;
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
  volume.geometry = std::move(geometry);
  volume.chunks.Reset(volume.geometry.chunk_count());
  return absl::OkStatus();
}

absl::StatusOr<RecoveryReport> Recover(Engine& engine, bool accept_log_loss) {
  Volume& volume = engine.volume;
  const bool clean_shutdown = engine.journal.last_checkpoint().clean_shutdown != 0;

  LogContents log = ScanLog(volume, engine.journal);
  if (!log.loss.ok() && !accept_log_loss) {
    return absl::DataLossError(absl::StrCat(
        log.loss.message(), ", so some committed writes are missing. `pangolin-pool salvage`, or ",
        "`pangolin-pool check --repair --accept-log-loss`, goes on without them"));
  }
  PersistMetadata(volume);
  RestoreState(engine, clean_shutdown);
  if (!log.loss.ok()) {
    volume.ledger.Record(
        RepairClock().Event(FaultKind::kScribble, Region::kLog, volume.geometry.log(), false));
    volume.ledger.WantScrub();
  }

  TableDamage table_damage = LoadChunkTable(volume);
  DropLoggedEntries(log.records, table_damage);
  if (!Remirror(engine, log.records).ok()) {
    // A log page that cannot be cleared leaves the other copy. A sync that fails leaves nothing.
    volume.media.Flush(LogCopies(volume.geometry));
    PGL_RETURN_IF_ERROR(volume.media.FenceAll());
  }
  Replay(engine, log.records);
  RepairTable(volume, table_damage);
  if (volume.features.parity && !volume.features.parity_log) RecomputeParity(volume, log.records);
  {
    const Journal::Pause pause(engine.journal);
    if (engine.journal.Checkpoint(pause).ok()) {
      // After a crash the copies differ wherever a record was cut short, which is no fault.
      engine.journal.Mend(pause, volume.geometry.log(), clean_shutdown).IgnoreError();
    }
  }

  engine.heap.Build();
  RecheckLost(volume);
  engine.mender.Settle();
  return RecoveryReport{.clean_shutdown = clean_shutdown,
                        .transactions_replayed = log.records.size()};
}

}  // namespace pangolin
