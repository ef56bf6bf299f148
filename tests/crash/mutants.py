"""The steps that keep data safe, each with the edit to the engine that takes it out."""

from typing import NamedTuple


class Mutant(NamedTuple):
    name: str
    path: str  # under engine/
    old: str  # must occur exactly once; any run of white space matches any other
    new: str
    first: str = "Reuse"  # the workload likeliest to notice, which is tried before the rest


OK = "absl::OkStatus()"


def unflushed(offset: str, data: str, volume: str = "volume_") -> str:
    """An expression like StreamMetadata that flushes only where it meets a bad page."""
    return (f"({volume}.media.Write({offset}, {data}) ? {OK}"
            f" : StreamMetadata({volume}, {offset}, {data}))")


def flush_of(name: str, path: str, volume: str, offset: str, data: str,
             first: str = "Reuse") -> Mutant:
    return Mutant(name, path, f"StreamMetadata({volume}, {offset}, {data})",
                  unflushed(offset, data, volume), first)


SECOND_LOG = "first + volume_.geometry.mirror_distance()"
SECOND_TABLE = "at + zone.mirror_distance()"
WRITE_ZONES = """for (const Zone& zone : grown.zones().last(added_chunks.size())) {
    PGL_RETURN_IF_ERROR(WriteBlankZone(volume, zone, zeros_from)); }"""
GROW_TABLES = "PGL_RETURN_IF_ERROR(GrowTables(engine, grown.chunk_count()));"
NAME_ZONES = """PGL_RETURN_IF_ERROR(
    engine.journal.CheckpointZones(Journal::Pause(engine.journal), zone_chunks, pool_bytes));"""

MUTANTS = [
    flush_of("commit: flush of the first log copy", "log/journal.cc", "volume_", "first", "record"),
    flush_of("commit: flush of the second log copy", "log/journal.cc", "volume_", SECOND_LOG,
             "record"),
    Mutant("commit: the second log copy", "log/journal.cc",
           f"StreamMetadata(volume_, {SECOND_LOG}, record)",
           f"record.size() == kPageBytes ? StreamMetadata(volume_, {SECOND_LOG}, record) : {OK}"),
    Mutant("commit: fence of the log", "log/journal.cc",
           "volume_.Fence(std::span(copies).first(volume_.features.mirrored_log ? 2 : 1))", OK),
    Mutant("commit: flush of the lane's last writes", "log/journal.cc",
           "kFlushBatchBytes) { volume_.media.Flush(lane.unflushed);", "kFlushBatchBytes) {",
           "LogWrap"),
    Mutant("commit: flush of unlogged data", "tx/committer.cc",
           "volume_.media.Stream(", "volume_.media.Write(", "Retirement"),
    Mutant("commit: fence of unlogged data", "tx/committer.cc",
           "volume_.Fence(unlogged_ranges_)", OK, "Retirement"),
    flush_of("commit: flush of overflow", "log/overflow.cc", "volume", "offset", "bytes",
             "Overflow"),
    Mutant("commit: fence of overflow", "log/overflow.cc", "volume.Fence(written)", OK, "Overflow"),
    Mutant("commit: checkpoint after overflow", "tx/transaction_impl.cc",
           "if (status.ok()) engine_.journal.Checkpoint().IgnoreError();", "", "Overflow"),
    Mutant("commit: checkpoint after retiring", "tx/engine.cc",
           "status.Update(journal.Checkpoint());", "", "Retirement"),
    Mutant("commit: the parity log", "redundancy/volume.cc", "features(FormatOf(block).protection)",
           "features(std::min(FormatOf(block).protection, Protection::kMlpc))"),
    Mutant("delta: verifying an opened slot", "tx/transaction_impl.cc",
           "PGL_RETURN_IF_ERROR(ReadSlot(volume_, OffsetOf(id), {before, slot->range.length}));",
           """if (!volume_.media.Read(OffsetOf(id), {before, slot->range.length}))
             PGL_RETURN_IF_ERROR(ReadSlot(volume_, OffsetOf(id), {before, slot->range.length}));""",
           "Deltas"),
    Mutant("delta: verifying a reused slot", "tx/transaction_impl.cc",
           "read = ReadSlot(volume_, slot.range.offset, {before, slot.range.length});",
           "read = volume_.media.Read(slot.range.offset, {before, slot.range.length}) ? " + OK +
           " : ReadSlot(volume_, slot.range.offset, {before, slot.range.length});", "Deltas"),
    Mutant("delta: verifying a freed slot's header", "tx/transaction_impl.cc",
           "!volume_.sums.HeaderHolds(slot.range, header) ||", "", "Deltas"),
    Mutant("delta: verifying an extent's segment", "tx/extent_buffer.cc",
           "PGL_RETURN_IF_ERROR(ReadSegment(",
           "if (!volume_.media.Read(segment, page)) PGL_RETURN_IF_ERROR(ReadSegment(", "Deltas"),

    Mutant("checkpoint: flush of every lane", "log/journal.cc",
           "lanes_) { volume_.media.Flush(lane.unflushed);", "lanes_) {"),
    flush_of("checkpoint: flush of the first table", "log/chunk_table.cc", "volume", "at", "page"),
    flush_of("checkpoint: flush of the second table", "log/chunk_table.cc", "volume", SECOND_TABLE,
             "page"),
    Mutant("checkpoint: fence before the new epoch", "log/journal.cc",
           "volume_.FenceAll()", OK),
    flush_of("checkpoint: flush of its pages", "redundancy/mirrored_page.cc", "volume_",
             "copy.offset", "contents_"),
    Mutant("checkpoint: fence of the first pair", "redundancy/mirrored_page.cc",
           "volume_.Fence(pair)", f"first == 0 ? {OK} : volume_.Fence(pair)", "Checkpoints"),
    Mutant("checkpoint: fence of the second pair", "redundancy/mirrored_page.cc",
           "volume_.Fence(pair)", f"first != 0 ? {OK} : volume_.Fence(pair)", "Checkpoints"),

    Mutant("recovery: flush of the metadata it finds", "tx/recovery.cc",
           "volume.media.Flush(ranges);", "", "Checkpoints"),
    Mutant("recovery: fence of the metadata it finds", "tx/recovery.cc", "volume.FenceAll()", OK,
           "Checkpoints"),
    Mutant("recovery: mirroring records again", "tx/recovery.cc",
           "PGL_RETURN_IF_ERROR(Rewrite(engine.volume, record));", ""),
    Mutant("recovery: mirroring overflow again", "tx/recovery.cc",
           "WriteOverflow(engine.volume, record.pieces, record.entries)", OK, "Overflow"),
    Mutant("recovery: fence before replay", "tx/recovery.cc",
           "engine.volume.Fence(LogCopies(engine.volume.geometry))", OK),
    Mutant("recovery: stopping at a failed sync", "tx/recovery.cc",
           "PGL_RETURN_IF_ERROR(volume.media.FenceAll());", "", "Checkpoints"),
    Mutant("recovery: its checkpoint", "tx/recovery.cc",
           "engine.journal.Checkpoint(pause).ok()", "true"),

    Mutant("repair: recording it first", "redundancy/parity.cc",
           "volume.SaveLedger().IgnoreError();", "", "Repair"),
    Mutant("repair: flush of a rebuilt page", "redundancy/parity.cc",
           "volume.media.Stream(page, bytes)", "volume.media.Write(page, bytes)", "Repair"),
    Mutant("repair: fence of a rebuilt page", "redundancy/parity.cc",
           "volume.Fence({page, kPageBytes}).IgnoreError();", "", "Repair"),
    Mutant("repair: flush of a rebuilt slot", "redundancy/chunk_inspection.cc",
           "volume_.media.Stream(offset, bytes)", "volume_.media.Write(offset, bytes)", "Repair"),
    Mutant("repair: fence of a rebuilt slot", "redundancy/chunk_inspection.cc",
           "volume_.Fence({first.offset, start_ + kChunkBytes - first.offset})", OK, "Repair"),
    flush_of("repair: flush of a metadata page", "redundancy/bad_page.cc", "volume", "page",
             "expected", "Repair"),
    Mutant("repair: fence of a metadata page", "redundancy/bad_page.cc",
           "volume.Fence({page, kPageBytes})", OK, "Repair"),
    Mutant("repair: stopping once the pool is read-only", "redundancy/bad_page.cc",
           "still whole. PGL_RETURN_IF_ERROR(volume.ledger.Writable());", "still whole."),
    Mutant("repair: checkpoint before wiping the log", "log/journal.cc",
           "if (!is_empty()) PGL_RETURN_IF_ERROR(Checkpoint(pause));", "", "Repair"),
    Mutant("repair: fence of the wiped log", "log/journal.cc",
           "if (!mended) return", "if (true) return"),

    Mutant("disk: keeping pages whose sync failed", "media/disk/disk_media.cc", "failed_ = true;",
           "failed_ = true; for (const auto& [page, at] : written) held().Release(page, at);"),
    Mutant("disk: failing every sync after the first", "media/disk/disk_media.cc",
           "if (failed_) return failure_;", "", "CacheAndDevice"),
    Mutant("disk: keeping a page that changed during its sync", "media/disk/disk_media.cc",
           "held().Release(page, stamp);", "held().Release(page);", "Lanes"),
    Mutant("disk: keeping a write to an unreadable page", "media/disk/held_pages.cc",
           "whole = false;", "whole = false; return true;"),
    Mutant("disk: dropping the cache after an unclean stop", "tx/recovery.cc",
           "checkpoint.clean_shutdown == 0 || checkpoint.zone_count > 1", "false"),
    Mutant("disk: dropping the cache before the checkpoint is read", "tx/recovery.cc",
           "DropCache(volume, /*metadata_only=*/true);", "", "Outages"),
    Mutant("disk: scrubbing the device under data", "scrub/scrub_pass.cc",
           "status.Update(MendDevice(volume, covered, broken));", "", "Repair"),
    Mutant("disk: scrubbing the device under parity", "scrub/scrub_pass.cc",
           "MendDevice(volume, parity)", OK, "CacheAndDevice"),
    Mutant("disk: scrubbing the device under metadata", "scrub/scrub_pass.cc",
           "MendDevice(engine_.volume, {at, kChunkBytes})", OK, "CacheAndDevice"),

    Mutant("unreadable: proving a page before it is replaced", "redundancy/parity.cc",
           "spared && !IsProven(volume, page, rebuilt)", "false", "Outages"),
    Mutant("unreadable: proving the data under new parity", "redundancy/page_proof.cc",
           "PageTrial(volume, part.offset, data).AllUnitsHold()", "true", "Outages"),
    Mutant("unreadable: sparing two pages of a column", "redundancy/parity.cc",
           "if (!spared) return ClearAndRebuild(", "if (bad.size() != 1) return ClearAndRebuild(",
           "Outages"),
    Mutant("unreadable: clearing only vacant columns", "tx/unreadable_retry.cc",
           "std::ranges::any_of(damage.waiting, waits_for_it)", "false", "Outages"),
    Mutant("unreadable: telling it from loss", "redundancy/chunk_inspection.cc",
           "if (pangolin::IsUnreadable(status)) return fail(true);",
           "if (pangolin::IsUnreadable(status)) return false;", "Outages"),
    Mutant("unreadable: keeping parity that a unit waits for", "tx/mender.cc",
           "!damage.waiting.empty()", "false", "Outages"),
    Mutant("unreadable: logging a deferred free", "tx/transaction_impl.cc",
           "changes_.deferrals.push_back({slot.range.offset, true});",
           "volume_.ledger.SetDeferred(slot.range.offset, true);", "Outages"),
    Mutant("unreadable: saving deferred frees before the log ends", "log/journal.cc",
           "volume_.ledger.TakeDeferralsChanged()", "false", "Outages"),
    Mutant("unreadable: keeping the log of a replay that is held up", "tx/apply.cc",
           "if (!status.ok()) volume.ledger.StopWrites(status).IgnoreError();", ""),
    Mutant("unreadable: refusing to open without the log", "tx/recovery.cc",
           "absl::Status hidden = log.unreadable;", "absl::Status hidden;"),
    Mutant("unreadable: refusing to open without the chunk table", "tx/recovery.cc",
           "!table.hidden.empty()", "false"),
    Mutant("unreadable: refusing to open without the ledger", "tx/recovery.cc",
           "!ledger_found && volume.ledger_page.may_be_hidden()", "false", "Outages"),

    Mutant("superblock: looking at the second", "pool/find_superblock.cc",
           "Consider(first_->mirror_offset) && Weigh(media_, *first_, true, false).fills", "true"),
    Mutant("superblock: upgrading both", "tx/recovery.cc",
           "if (sound == damaged) continue;",
           "if (sound == damaged || (sound && offset)) continue;"),

    Mutant("mlp: flush of patched parity", "tx/record_builder.cc",
           "unflushed.push_back(parity);", "", "mlp"),
    Mutant("mlp: flush of recomputed parity", "redundancy/parity.cc",
           "volume.media.Stream(page, covered)", "volume.media.Write(page, covered)", "mlp"),

    flush_of("creation: flush of a superblock", "pool/superblock.cc", "volume", "offset", "page",
             "Creation"),
    Mutant("creation: fence of a superblock", "pool/superblock.cc",
           "volume.Fence({offset, kPageBytes})", OK, "Creation"),
    flush_of("creation: flush of wiped pages", "pool/superblock.cc", "volume", "at", "Page{}",
             "Creation"),

    Mutant("growth: sync of the size", "pool/growth.cc", "volume.media.SyncSize()", OK, "Growth"),
    Mutant("growth: sync of a size that a killed process left", "pool/growth.cc",
           "volume.media.SyncSize()", f"zeros_from < added.end() ? volume.media.SyncSize() : {OK}",
           "Growth"),
    Mutant("growth: flush of the new zones", "pool/blank_zone.cc", "media.Stream(page, contents)",
           "media.Write(page, contents)", "Growth"),
    Mutant("growth: the second table", "pool/blank_zone.cc", "page - zone.mirror_distance()",
           "page", "Growth"),
    Mutant("growth: wiping parity in an old tail", "pool/blank_zone.cc",
           "!in_table && page >= zeros_from", "!in_table", "Growth"),
    Mutant("growth: writing the zones before naming them", "pool/growth.cc",
           f"{WRITE_ZONES} {GROW_TABLES} {NAME_ZONES}",
           f"{GROW_TABLES} {NAME_ZONES} {WRITE_ZONES}", "Growth"),
    Mutant("growth: naming the zones before using them", "pool/growth.cc",
           f"{WRITE_ZONES} {GROW_TABLES}",
           f"{WRITE_ZONES} {GROW_TABLES} PublishZones(pool, grown, pool_bytes);"
           " PGL_RETURN_IF_ERROR(volume.FenceAll());", "Growth"),
    Mutant("growth: its checkpoint", "log/journal.cc",
           "checkpoint_.zone_chunks.begin()); return Checkpoint(pause);",
           f"checkpoint_.zone_chunks.begin()); return {OK};", "Growth"),
    Mutant("rebuild: marking a range before it is cut out", "kv/audit/index_check.cc",
           "pass_.Rebuild(descent_.range(), !lost);", "pass_.NoteFinding();", "Rebuild"),
    Mutant("rebuild: the mark in the same commit", "kv/audit/pass.cc",
           "return keeper.Commit();", "return space.Commit();", "Rebuild"),
    Mutant("rebuild: reading the mark at open", "kv/audit/doubt_keeper.cc",
           "word = space_.pool.anchor(kDoubtAnchor);", "word = 0;", "Rebuild"),
    Mutant("rebuild: no absent key in a marked range", "kv/read/request.cc",
           "reader.doubts().ConfirmAbsent(operation.key)", OK, "Rebuild"),
    Mutant("rebuild: no new key in a marked range", "kv/write/mutator.cc",
           "space_.doubts().rebuilding.Contains(key)", "key.empty()", "Rebuild"),
    Mutant("rebuild: freeing the nodes that were cut off", "kv/audit/relinker.cc",
           "space_.tree.Free(id, kMaxLevels)", f"id == ObjectId::kNull ? {OK} : {OK}", "Rebuild"),
]
