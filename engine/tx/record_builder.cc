#include "engine/tx/record_builder.h"

#include <algorithm>
#include <bit>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/media/disk/page_parts.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"

namespace pangolin {
namespace {

// Skipping the log saves two copies of the bytes and costs a fence, which on a disk is a sync.
constexpr uint64_t kMinUnloggedEditBytes = 4 * kKiB;
constexpr uint64_t kMinUnloggedDiskBytes = 128 * kKiB;

bool IsLargeAndFresh(const Edit& edit) {
  return edit.before == nullptr && edit.range.length >= kMinUnloggedEditBytes;
}

// The rest of a long range has been asked for already, or the CPU will see it coming.
void PrefetchFront(const Media& media, Range range) {
  media.PrefetchToWrite({range.offset, std::min(range.length, 8 * kCacheLineBytes)});
}

}  // namespace

bool RecordBuilder::SkipsLog(const Edit& edit) const {
  return may_skip_log_ && IsLargeAndFresh(edit);
}

void RecordBuilder::Plan(ChangeSet& changes) {
  changes_ = &changes;
  columns_.Clear();
  unlogged_.clear();
  uint64_t fresh_bytes = 0;
  for (const Edit& edit : changes.edits) {
    if (IsLargeAndFresh(edit)) fresh_bytes += edit.range.length;
  }
  may_skip_log_ = fresh_bytes >= kMinUnloggedDiskBytes ||
                  (fresh_bytes > 0 && volume_.media.durability() != Durability::kMsync);

  entry_bytes_ =
      (std::popcount(changes.anchors_set) + changes.deferrals.size()) * LogEntry::kWordEntryBytes;
  for (const Edit& edit : changes.edits) {
    if (SkipsLog(edit)) {
      unlogged_.push_back(&edit);
    } else if (edit.after != nullptr) {
      entry_bytes_ += LogEntry::kHeaderBytes + edit.range.length;
    }
  }
  spans_.clear();
  const Features& features = volume_.features;
  const bool logs_parity = features.parity_log || (features.parity && changes.is_repair);
  patches_parity_ = features.parity && !logs_parity;
  logs_parity ? PlanParity() : PlanWithoutParityLog();
  PlanChunks();
}

bool RecordBuilder::IsSmall(const Edit& edit) const {
  return edit.range.length <= volume_.atomic_xor_max_bytes && !SkipsLog(edit);
}

// Without any parity the locks still keep a commit and an inspection apart.
void RecordBuilder::PlanWithoutParityLog() {
  for (const Edit& edit : changes_->edits) {
    const Range parity{volume_.geometry.ParityOf(edit.range.offset), edit.range.length};
    columns_.Add(parity, patches_parity_ && IsSmall(edit));
    if (patches_parity_) PrefetchFront(volume_.media, parity);
  }
}

void RecordBuilder::PatchParity(std::vector<Range>& unflushed, std::vector<Range>& bad) const {
  for (const Edit& edit : changes_->edits) {
    const Range parity{volume_.geometry.ParityOf(edit.range.offset), edit.range.length};
    unflushed.push_back(parity);
    ForEachPagePart(parity, [&](PagePart in_page) {
      const Range part = in_page.range();
      const uint64_t page = in_page.page;
      const uint64_t unit = IsSmall(edit) ? kGranuleBytes : kCacheLineBytes;
      const uint64_t first = RoundDown(part.offset, unit);
      Page buffer;
      const MutableBytes delta(&buffer[first - page], RoundUp(part.end(), unit) - first);
      std::ranges::fill(delta, std::byte{0});
      const auto at_part = [&](const std::byte* side) {
        return side == nullptr ? side : side + in_page.in_range;
      };
      XorInto(&buffer[part.offset - page], at_part(edit.before), at_part(edit.after), part.length);
      if (!(IsSmall(edit) ? volume_.media.XorAtomically(first, delta)
                          : volume_.media.XorVectors(first, delta))) {
        bad.push_back(part);
      }
      return true;
    });
  }
}

void RecordBuilder::PlanParity() {
  deltas_.clear();
  for (const Edit& edit : changes_->edits) {
    deltas_.push_back({volume_.geometry.ParityOf(edit.range.offset), &edit});
    PrefetchFront(volume_.media, {deltas_.back().parity_offset, edit.range.length});
  }
  std::ranges::sort(deltas_, {}, &Delta::parity_offset);
  for (size_t i = 0; i < deltas_.size(); ++i) {
    const Range parity{deltas_[i].parity_offset, deltas_[i].edit->range.length};
    if (spans_.empty() || parity.offset > spans_.back().parity.end() ||
        parity.offset / kChunkBytes != spans_.back().parity.offset / kChunkBytes) {
      spans_.push_back({parity, i + 1});
    } else {
      Range& span = spans_.back().parity;
      span.length = std::max(span.end(), parity.end()) - span.offset;
      spans_.back().delta_end = i + 1;
    }
  }
  for (const Span& span : spans_) {
    columns_.Add(span.parity);
    entry_bytes_ += LogEntry::kHeaderBytes + span.parity.length;
  }
}

void RecordBuilder::PlanChunks() {
  std::vector<ChunkEdit>& edits = changes_->chunk_edits;
  std::ranges::sort(edits, {}, &ChunkEdit::chunk);
  size_t kept = 0;
  for (const ChunkEdit& edit : edits) {
    if (kept > 0 && edits[kept - 1].chunk == edit.chunk) {
      ChunkEdit& merged = edits[kept - 1];
      merged.used_at_least = std::max(merged.used_at_least, edit.used_at_least);
      merged.live_change += edit.live_change;
    } else {
      edits[kept++] = edit;
      volume_.AddColumns({volume_.geometry.ChunkRange(edit.chunk).offset, 1}, columns_);
    }
  }
  edits.resize(kept);
  entry_bytes_ += kept * LogEntry::kWordEntryBytes;
}

// Any other trouble with a page is left to the write that meets it.
absl::Status RecordBuilder::Hold(Range range) const {
  if (volume_.media.Hold(range)) return absl::OkStatus();
  // A commit that patches parity may share its columns, and then cannot repair.
  absl::Status repaired =
      patches_parity_ ? DeviceAnswers(volume_) : RepairBadPages(volume_, range, range.offset);
  if (IsUnreadable(repaired)) return repaired;
  (void)volume_.media.Hold(range);
  return absl::OkStatus();
}

absl::Status RecordBuilder::HoldPages(bool for_patches) const {
  for (const Edit& edit : changes_->edits) {
    if (for_patches && edit.before != nullptr) continue;
    if (edit.after != nullptr && !SkipsLog(edit)) PGL_RETURN_IF_ERROR(Hold(edit.range));
    if (!patches_parity_) continue;
    PGL_RETURN_IF_ERROR(Hold({volume_.geometry.ParityOf(edit.range.offset), edit.range.length}));
  }
  if (for_patches) return absl::OkStatus();
  for (const Span& span : spans_) PGL_RETURN_IF_ERROR(Hold(span.parity));
  return absl::OkStatus();
}

void RecordBuilder::PrefetchParity() {
  ranges_.clear();
  for (const Span& span : spans_) ranges_.push_back(span.parity);
  volume_.media.PrefetchAll(ranges_);
}

void RecordBuilder::PrefetchData() {
  ranges_.clear();
  for (const Edit& edit : changes_->edits) ranges_.push_back(edit.range);
  volume_.media.PrefetchAll(ranges_);
}

absl::Status RecordBuilder::Build(std::byte* out) {
  EntryWriter writer(out);
  for (const Edit& edit : changes_->edits) {
    if (edit.after == nullptr || SkipsLog(edit)) continue;
    CopyTo(writer.Add(LogEntry::Kind::kBytes, edit.range.offset, edit.range.length).data(),
           {edit.after, edit.range.length});
  }
  PGL_RETURN_IF_ERROR(AddParity(writer));
  PGL_RETURN_IF_ERROR(AddChunks(writer));
  for (uint32_t bits = changes_->anchors_set; bits != 0; bits &= bits - 1) {
    const AnchorChange& change = changes_->anchors[std::countr_zero(bits)];
    writer.AddWord(LogEntry::Kind::kAnchor, change.target(), change.operand);
  }
  for (const auto [slot, begins] : changes_->deferrals) {
    writer.AddWord(LogEntry::Kind::kAnchor,
                   begins ? LogEntry::kBeginDeferral : LogEntry::kEndDeferral, slot);
  }
  PGL_CHECK(writer.end() == out + entry_bytes_);
  return absl::OkStatus();
}

// Logging the new parity itself closes the write hole: recovery never has to read other rows.
absl::Status RecordBuilder::AddParity(EntryWriter& writer) {
  size_t next = 0;
  for (const Span& span : spans_) {
    const MutableBytes parity =
        writer.Add(LogEntry::Kind::kBytes, span.parity.offset, span.parity.length);
    if (!volume_.media.Read(span.parity.offset, parity)) {
      absl::Status read = ReadRepairing(volume_, span.parity.offset, parity);
      if (IsUnreadable(read)) return read;
      if (!read.ok()) return volume_.ledger.StopWrites(read);
    }
    for (; next < span.delta_end; ++next) {
      const Edit& edit = *deltas_[next].edit;
      std::byte* to = &parity[deltas_[next].parity_offset - span.parity.offset];
      XorInto(to, edit.before, edit.after, edit.range.length);
    }
  }
  return absl::OkStatus();
}

absl::Status RecordBuilder::AddChunks(EntryWriter& writer) const {
  for (const ChunkEdit& edit : changes_->chunk_edits) {
    const ChunkEntry now = volume_.chunks.Get(edit.chunk);
    const uint32_t used = std::max(now.used(), edit.used_at_least);
    const int64_t live = int64_t{now.live()} + edit.live_change;
    if (!edit.replacement && (live < 0 || live > used)) {
      volume_.ledger.NoteSpoiled(volume_.geometry.ChunkRange(edit.chunk).offset);
      return absl::DataLossError(
          absl::StrCat("the allocator's count for chunk ", edit.chunk, " contradicts its slots"));
    }
    const ChunkEntry next = edit.replacement.value_or(ChunkEntry::Run(edit.slot_bytes, used, live));
    writer.AddWord(LogEntry::Kind::kChunk, edit.chunk, next.packed());
  }
  return absl::OkStatus();
}

}  // namespace pangolin
