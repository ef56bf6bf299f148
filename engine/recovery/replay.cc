#include "engine/recovery/replay.h"

#include <algorithm>
#include <set>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/log/overflow.h"
#include "engine/media/disk/page_parts.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/parity.h"
#include "engine/tx/apply.h"

namespace pangolin {
namespace {

// Unlike a commit, this may clear a page that cannot be read: all the records on it are in hand.
absl::Status RewriteCopy(Volume& volume, uint64_t offset, Bytes record) {
  PGL_RETURN_IF_ERROR(volume.ledger.Writable());
  if (volume.media.Stream(offset, record)) return absl::OkStatus();
  const Range pages = PagesOf({offset, record.size()});
  for (uint64_t page = pages.offset; page < pages.end(); page += kPageBytes) {
    ClearMetadataPage(volume, page).IgnoreError();  // the write that follows fails too
  }
  return StreamMetadata(volume, offset, record);
}

absl::Status RewriteRecord(Engine& engine, FoundRecord& record) {
  if (!record.pieces.empty()) {
    PGL_RETURN_IF_ERROR(WriteOverflow(engine.volume, record.pieces, record.overflow));
  }
  return engine.journal.StreamRecord(record.area, record.header().position, record.stored,
                                     RewriteCopy);
}

bool IsWorthPatching(const Volume& volume, const std::vector<FoundRecord>& records) {
  return volume.media.page_cache() != nullptr && volume.features.parity_log &&
         std::ranges::any_of(records, [](const FoundRecord& one) { return one.area.is_loan(); });
}

// The heap could not keep such chunks from being written before the log has ended.
bool HoldsBackFreeChunks(const std::vector<FoundRecord>& records) {
  bool holds_back = false;
  ForEachEntry(records, [&](const LogEntry& entry) {
    holds_back |= entry.kind == LogEntry::Kind::kChunk && ChunkEntry(entry.word()) == ChunkEntry();
  });
  return holds_back ||
         std::ranges::any_of(records, [](const FoundRecord& one) { return !one.pieces.empty(); });
}

bool LoansAreFree(const Volume& volume, const CheckpointPage& checkpoint) {
  std::vector<ChunkIndex> chunks;
  for (const LogLoan loan : checkpoint.loans) {
    for (const ChunkIndex first : loan.first_chunks()) {
      for (ChunkIndex chunk = first; chunk < first + loan.chunks; ++chunk) chunks.push_back(chunk);
    }
  }
  std::ranges::sort(chunks);
  const auto is_free = [&](ChunkIndex chunk) { return volume.chunks.Get(chunk) == ChunkEntry(); };
  return std::ranges::adjacent_find(chunks) == chunks.end() && std::ranges::all_of(chunks, is_free);
}

// A later recovery must find just the records that this one has. A bad page may hide one.
std::optional<LogArea> AreaToResumeIn(const Engine& engine, const LogContents& log) {
  const Volume& volume = engine.volume;
  const CheckpointPage& checkpoint = engine.journal.last_checkpoint();
  if (!IsWorthPatching(volume, log.records) || checkpoint.epoch_count() == kMaxEpochs ||
      log.met_bad_page || !log.loss.ok() || HoldsBackFreeChunks(log.records) ||
      !LoansAreFree(volume, checkpoint)) {
    return std::nullopt;
  }
  for (const bool second : {false, true}) {
    const LogArea half = LogArea::Half(volume.geometry, second);
    const auto lies_there = [&](const FoundRecord& record) {
      const Range place{record.header().position, record.stored.size()};
      return !record.area.is_loan() && half.positions.Intersect(place).length > 0;
    };
    if (std::ranges::none_of(log.records, lies_there)) return half;
  }
  return std::nullopt;
}

// Each copy may have a part of a record that was cut short, and one page can stand in for the
// other. So later damage could make it whole, under commits that have gone on without it.
bool WipeDebris(Volume& volume, const std::vector<Range>& debris) {
  static constexpr Page kZeros{};
  const auto wipe = [&](PagePart part) {
    return volume.media.Stream(part.range().offset, Bytes(kZeros).first(part.length));
  };
  return std::ranges::all_of(debris, [&](Range range) { return ForEachPagePart(range, wipe); }) &&
         (debris.empty() || volume.Fence(debris).ok());
}

}  // namespace

// Replay must not begin until its records can survive the loss of a copy and a second crash. Both
// copies are written, since a process that was killed may have left them in a cache. Only a disk
// has loans, and there the cache has been dropped.
absl::Status Remirror(Engine& engine, LogContents& log) {
  Volume& volume = engine.volume;
  std::vector<Range> written;
  absl::Status status;
  for (FoundRecord& record : log.records) {
    if (record.in_both_copies && !log.met_bad_page && record.pieces.empty()) continue;
    for (const Range copy :
         record.area.CopiesOf({record.header().position, record.stored.size()})) {
      written.push_back(copy);
    }
    if (status.ok()) status = RewriteRecord(engine, record);
  }
  if (written.empty() || (status.ok() && volume.Fence(written).ok())) return absl::OkStatus();
  // A log page that cannot be cleared leaves the other copy. A sync that fails leaves nothing.
  volume.media.Flush(written);
  return volume.media.FenceAll();
}

void Replay(Engine& engine, const std::vector<FoundRecord>& records) {
  std::vector<Bytes> entries;
  entries.reserve(records.size());
  for (const FoundRecord& record : records) entries.push_back(record.entries());
  Volume& volume = engine.volume;
  if (IsWorthPatching(volume, records))
    return ApplyRecords(volume, engine.journal, entries, nullptr);
  if (volume.media.page_cache() != nullptr) {
    ForEachEntry(records, [&](const LogEntry& entry) {
      if (entry.kind == LogEntry::Kind::kBytes)
        volume.media.Fetch({entry.target, entry.payload.size()});
    });
  }
  ApplyRecords(volume, engine.journal, entries, &engine.journal.lane(0).unflushed);
}

void RecomputeParity(Volume& volume, const std::vector<FoundRecord>& records) {
  // Without checksums, only the ledger says that a page was cleared and not yet rewritten.
  for (const auto& [page, ticket] : volume.ledger.Mending()) {
    if (!volume.features.checksums && volume.geometry.IsInRows({page, kPageBytes})) {
      RecomputePage(volume, page).IgnoreError();
    }
  }
  std::set<uint64_t> pages;
  ForEachEntry(records, [&](const LogEntry& entry) {
    if (entry.kind == LogEntry::Kind::kAnchor) return;
    // A chunk's entry stands for any fresh bytes of it that skipped the log.
    const Range changed = entry.kind == LogEntry::Kind::kChunk
                              ? volume.geometry.ChunkRange(entry.target)
                              : PagesOf({entry.target, entry.payload.size()});
    for (uint64_t page = changed.offset; page < changed.end(); page += kPageBytes) {
      pages.insert(volume.geometry.ParityOf(page));
    }
  });
  for (const uint64_t page : pages) {
    const absl::Status status = RecomputePage(volume, page);
    if (IsUnreadable(status)) volume.ledger.StopWrites(status).IgnoreError();
  }
}

absl::Status EndReplay(Engine& engine, const Journal::Pause& pause, const LogContents& log,
                       bool may_put_off) {
  Journal& journal = engine.journal;
  PGL_RETURN_IF_ERROR(engine.volume.ledger.Writable());
  const std::optional<LogArea> area = may_put_off ? AreaToResumeIn(engine, log) : std::nullopt;
  if (area && WipeDebris(engine.volume, log.debris)) {
    const CheckpointPage& checkpoint = journal.last_checkpoint();
    const auto is_last = [&](const FoundRecord& record) {
      return record.header().epoch + 1 == checkpoint.epoch + checkpoint.epoch_count();
    };
    return journal.Resume(pause, *area, std::ranges::count_if(log.records, is_last));
  }
  const absl::Status status = journal.Checkpoint(pause);
  return status.ok() ? status : StopAndKeepLog(engine.volume, status);
}

}  // namespace pangolin
