#include "engine/heap/heap.h"

#include <algorithm>
#include <bit>
#include <iterator>
#include <utility>

#include "engine/redundancy/chunk_inspection.h"

namespace pangolin {

void Heap::Build() {
  MakeRoomFor(volume_.geometry.chunk_count());
  ListFrom(0);
}

void Heap::MakeRoomFor(ChunkIndex count) {
  const std::scoped_lock lock(mutex_);
  states_.resize(count);
}

// Free chunks are listed a range at a time, and growth lets others have the lock in between.
void Heap::ListFrom(ChunkIndex first) {
  constexpr ChunkIndex kChunksPerSlice = 16384;
  const auto is_free = [&](ChunkIndex chunk) {
    return volume_.chunks.Get(chunk).kind() == ChunkEntry::Kind::kFree && !states_[chunk].claimed &&
           !states_[chunk].free;
  };
  for (ChunkIndex chunk = first; chunk < volume_.geometry.chunk_count();) {
    const std::scoped_lock lock(mutex_);
    const ChunkIndex end =
        std::min(chunk + kChunksPerSlice, volume_.geometry.ZoneOf(chunk).end_chunk());
    while (chunk < end) {
      const ChunkIndex start = chunk;
      while (chunk < end && is_free(chunk)) ++chunk;
      if (chunk > start) ListFree({start, chunk - start});
      if (chunk == end) break;
      const ChunkEntry entry = volume_.chunks.Get(chunk);
      states_[chunk].unscanned = entry.is_run() && entry.live() < entry.used();
      List(chunk++);
    }
  }
}

void Heap::ListFree(FreeChunks::Span chunks) {
  std::fill_n(states_.begin() + chunks.first, chunks.count, ChunkState{.free = true});
  free_.Add(chunks);
}

void Heap::TakeFree(FreeChunks::Span chunks) {
  std::fill_n(states_.begin() + chunks.first, chunks.count, ChunkState{.claimed = true});
  free_.Remove(chunks);
}

void Heap::List(ChunkIndex chunk) {
  ChunkState& state = states_[chunk];
  if (state.claimed) return;
  const ChunkEntry entry = volume_.chunks.Get(chunk);
  if (entry.kind() == ChunkEntry::Kind::kFree) {
    if (!state.free) ListFree({chunk, 1});
    if (!dead_.empty()) dead_.erase(chunk);
  } else if (entry.kind() == ChunkEntry::Kind::kDeadExtent) {
    empty_.insert(chunk);
  } else if (entry.is_run()) {
    if (!state.with_room && entry.live() < SlotsPerChunk(entry.slot_bytes())) {
      state.with_room = true;
      with_room_[SizeClassOf(entry.slot_bytes())].insert(chunk);
    }
    if (entry.live() == 0) empty_.insert(chunk);
  }
}

void Heap::Take(ChunkIndex chunk) {
  ChunkState& state = states_[chunk];
  if (state.free) return TakeFree({chunk, 1});
  state.claimed = true;
  state.with_room = false;
  const ChunkEntry entry = volume_.chunks.Get(chunk);
  if (entry.is_run()) with_room_[SizeClassOf(entry.slot_bytes())].erase(chunk);
  empty_.erase(chunk);
}

// A write to a page that cannot be cleared would make the pool read-only. A run with one can still
// be retired, which gives its column its protection back.
void Heap::SetAsideStuckChunks() {
  if (!volume_.ledger.ever_stuck()) return;
  for (const auto& [page, why] : volume_.ledger.Stuck()) {
    const std::optional<ChunkIndex> chunk = volume_.geometry.ChunkAt(page);
    if (!chunk) continue;
    if (states_[*chunk].free) {
      Take(*chunk);
    } else if (states_[*chunk].with_room) {
      with_room_[SizeClassOf(volume_.chunks.Get(*chunk).slot_bytes())].erase(*chunk);
    }
  }
}

void Heap::SetDead(ChunkIndex chunk, uint32_t index) {
  SlotBits& bits = dead_[chunk];
  if (bits.size() <= index / 64) bits.resize(index / 64 + 1);
  bits[index / 64] |= uint64_t{1} << index % 64;
}

// A write there may need a page that cannot be read, and then fails.
bool Heap::IsBlocked(ChunkIndex chunk) const {
  return volume_.ledger.any_unreadable() &&
         volume_.HasUnreadableStripe(volume_.geometry.ChunkRange(chunk).offset);
}

// A run that has to be scanned is left out too: during an outage each scan would be in vain.
std::optional<ChunkIndex> Heap::AwayFromUnreadable(uint32_t size_class,
                                                   bool may_take_free_chunk) const {
  constexpr int kMaxLooks = 256;
  // Failing all else, a blocked chunk that needs no scan: the write may miss the bad columns.
  std::optional<ChunkIndex> blocked;
  int looks = 0;
  for (const ChunkIndex chunk : with_room_[size_class]) {
    if (++looks > kMaxLooks) break;
    if (states_[chunk].unscanned) continue;
    if (!IsBlocked(chunk)) return chunk;
    if (!blocked) blocked = chunk;
  }
  for (const ChunkIndex chunk : free_.Lowest(may_take_free_chunk ? kMaxLooks : 0)) {
    if (!IsBlocked(chunk)) return chunk;
    if (!blocked) blocked = chunk;
  }
  return blocked;
}

// Frees are reported under the chunk's column locks, so none falls between the scan and its result.
void Heap::Scan(ChunkIndex chunk) {
  const ChunkInspection inspection(volume_, chunk);
  const std::unique_lock lock = Lock();
  dead_.erase(chunk);
  inspection.ForEachSlot([&](Range slot, const SlotHeader& header) {
    if (header.state == SlotState::kDead) SetDead(chunk, slot.offset % kChunkBytes / slot.length);
  });
  states_[chunk].unscanned =
      !inspection.status().ok() || inspection.IsUnreadable(inspection.covered());
}

std::optional<Claim> Heap::ClaimRun(uint32_t size_class, bool may_take_free_chunk) {
  std::unique_lock lock = Lock();
  SetAsideStuckChunks();
  std::optional<ChunkIndex> chunk;
  if (volume_.ledger.any_unreadable()) chunk = AwayFromUnreadable(size_class, may_take_free_chunk);
  if (!chunk && !with_room_[size_class].empty()) chunk = *with_room_[size_class].begin();
  if (!chunk && may_take_free_chunk && free_.count() > 0) chunk = free_.Lowest(1)[0];
  if (!chunk) return std::nullopt;
  return ClaimChunk(lock, *chunk, size_class);
}

std::optional<Claim> Heap::ClaimFreeRun(uint32_t size_class) {
  std::unique_lock lock = Lock();
  SetAsideStuckChunks();
  if (free_.count() == 0) return std::nullopt;
  return ClaimChunk(lock, free_.Lowest(1)[0], size_class);
}

Claim Heap::ClaimChunk(std::unique_lock<std::mutex>& lock, ChunkIndex chunk, uint32_t size_class) {
  Take(chunk);
  if (states_[chunk].unscanned) {
    lock.unlock();
    Scan(chunk);
    lock = Lock();
  }
  const Range range = volume_.geometry.ChunkRange(chunk);
  Claim claim{.chunk = chunk,
              .start = range.offset,
              .slot_bytes = kSlotSizes[size_class],
              .next_fresh = volume_.chunks.Get(chunk).used()};
  if (const auto node = dead_.extract(chunk)) {
    const SlotBits& words = node.mapped();
    for (size_t word = 0; word < words.size(); ++word) {
      for (uint64_t bits = words[word]; bits != 0; bits &= bits - 1) {
        claim.dead.push_back(word * 64 + std::countr_zero(bits));
      }
    }
  }
  // One system call for many chunks, and only as the heap first grows into them.
  constexpr ChunkIndex kPrefaultChunks = 16;
  const bool prefault = claim.next_fresh == 0 && chunk >= prefaulted_end_;
  if (prefault) prefaulted_end_ = chunk + kPrefaultChunks;
  lock.unlock();
  std::ranges::reverse(claim.dead);
  if (prefault) volume_.media.Prefault({range.offset, kPrefaultChunks * kChunkBytes});
  return claim;
}

void Heap::Release(const Claim& claim, bool rescan) {
  const std::unique_lock lock = Lock();
  for (const uint16_t index : claim.dead) SetDead(claim.chunk, index);
  states_[claim.chunk].claimed = false;
  if (rescan) states_[claim.chunk].unscanned = true;
  List(claim.chunk);
}

void Heap::Release(ChunkIndex chunk) { Release({.chunk = chunk}, false); }

std::optional<ChunkIndex> Heap::ClaimExtent(uint32_t chunks) {
  const std::unique_lock lock = Lock();
  SetAsideStuckChunks();
  // Only unreadable pages make it look at single chunks, and then at so many at most.
  int64_t looks_left = int64_t{chunks} + 65536;
  std::optional<ChunkIndex> found;
  free_.ForEachFit(chunks, [&](FreeChunks::Span range) {
    ChunkIndex first = range.first;
    for (ChunkIndex chunk = first; volume_.ledger.any_unreadable() && chunk < first + chunks;
         ++chunk) {
      if (IsBlocked(chunk)) first = chunk + 1;
      if (--looks_left < 0 || first + chunks > range.end()) return looks_left >= 0;
    }
    found = first;
    return false;
  });
  if (found) TakeFree({*found, chunks});
  return found;
}

std::vector<OverflowPiece> Heap::ClaimOverflow(size_t pieces) {
  const std::unique_lock lock = Lock();
  SetAsideStuckChunks();
  if (free_.count() < 2 * pieces) return {};
  const std::vector<ChunkIndex> low = free_.Lowest(pieces);
  const std::vector<ChunkIndex> high = free_.Highest(pieces);
  std::vector<OverflowPiece> claimed(pieces);
  for (size_t i = 0; i < pieces; ++i) claimed[i].chunks = {low[i], high[pieces - 1 - i]};
  // Between the data of two zones lies all of the later one's parity row.
  const auto far_apart = [&](const OverflowPiece& piece) {
    const auto [first, second] = piece.chunks;
    const Zone& zone = volume_.geometry.ZoneOf(first);
    return second >= zone.end_chunk() || second - first > zone.row_chunks();
  };
  if (!std::ranges::all_of(claimed, far_apart)) return {};
  for (const OverflowPiece& piece : claimed) {
    for (const ChunkIndex chunk : piece.chunks) Take(chunk);
  }
  return claimed;
}

// Highest first: the checksums of an extent are in its first chunks, which must therefore go last.
std::vector<ChunkIndex> Heap::ClaimEmpty(size_t limit) {
  const std::unique_lock lock = Lock();
  std::vector<ChunkIndex> claimed;
  for (auto next = empty_.rbegin(); claimed.size() < limit && next != empty_.rend(); ++next) {
    if (!IsBlocked(*next)) {
      claimed.push_back(*next);
    } else if (const ChunkEntry entry = volume_.chunks.Get(*next); entry.in_extent()) {
      next = std::prev(std::make_reverse_iterator(empty_.lower_bound(*next - entry.position())));
    }
  }
  for (const ChunkIndex chunk : claimed) Take(chunk);
  return claimed;
}

// Each has a free slot, and no run has more slots than half of these.
std::vector<ChunkIndex> Heap::RunsToThin(uint32_t size_class) const {
  constexpr size_t kMaxRuns = 2 * kChunkBytes / kSlotSizes[0];
  const auto& runs = with_room_[size_class];
  return {std::prev(runs.end(), std::min<size_t>(runs.size(), kMaxRuns)), runs.end()};
}

std::vector<ChunkIndex> Heap::ClaimSparse(size_t limit) {
  const std::unique_lock lock = Lock();
  using Candidate = std::pair<uint64_t, ChunkIndex>;  // the bytes to move, and from where
  std::vector<Candidate> candidates;
  for (uint32_t size_class = 0; size_class < kSizeClasses; ++size_class) {
    std::vector<Candidate> runs;
    uint64_t live_slots = 0;
    for (const ChunkIndex chunk : RunsToThin(size_class)) {
      const ChunkEntry entry = volume_.chunks.Get(chunk);
      live_slots += entry.live();
      if (entry.live() > 0) runs.emplace_back(entry.allocated_bytes(), chunk);
    }
    std::ranges::sort(runs);
    const uint64_t needed = DivideUp(live_slots, SlotsPerChunk(kSlotSizes[size_class]));
    runs.resize(runs.size() - std::min<uint64_t>(needed, runs.size()));
    candidates.insert(candidates.end(), runs.begin(), runs.end());
  }
  std::ranges::sort(candidates);
  candidates.resize(std::min(limit, candidates.size()));
  std::vector<ChunkIndex> claimed;
  for (const auto& [bytes, chunk] : candidates) {
    Take(chunk);
    claimed.push_back(chunk);
  }
  return claimed;
}

std::optional<ChunkIndex> Heap::ClaimSpare() {
  const std::unique_lock lock = Lock();
  std::optional<ChunkIndex> best;
  uint64_t free_slots = 0;  // of this class and the larger ones
  const auto live = [&](ChunkIndex chunk) { return volume_.chunks.Get(chunk).live(); };
  for (uint32_t size_class = kSizeClasses; size_class-- > 0;) {
    const uint32_t slots = SlotsPerChunk(kSlotSizes[size_class]);
    const std::vector<ChunkIndex> runs = RunsToThin(size_class);
    for (const ChunkIndex chunk : runs) free_slots += slots - live(chunk);
    for (const ChunkIndex chunk : runs) {
      if (free_slots >= slots && (!best || live(chunk) < live(*best))) best = chunk;
    }
  }
  if (best) Take(*best);
  return best;
}

uint64_t Heap::FreeChunkCount() {
  const std::unique_lock lock = Lock();
  return free_.count();
}

// From the top, since runs are taken from the bottom.
LogLoan Heap::Lend(uint32_t chunks, uint64_t record_bytes) {
  const std::unique_lock lock = Lock();
  SetAsideStuckChunks();
  const FreeChunks::Span range = free_.LargestRange();
  const uint64_t apart_bytes = volume_.geometry.ZoneOf(range.first).row_bytes + record_bytes;
  const auto distance = std::max<uint32_t>(chunks, DivideUp(apart_bytes, kChunkBytes));
  if (range.count < distance + chunks) return {};
  const LogLoan loan{range.end() - chunks - distance, distance, chunks};
  for (const ChunkIndex first : loan.first_chunks()) TakeFree({first, loan.chunks});
  return loan;
}

void Heap::Renew(LogLoan loan) {
  const std::unique_lock lock = Lock();
  for (const ChunkIndex first : loan.first_chunks()) TakeFree({first, loan.chunks});
}

void Heap::TakeBack(LogLoan loan) {
  const std::unique_lock lock = Lock();
  for (const ChunkIndex first : loan.first_chunks()) ListFree({first, loan.chunks});
}

// Filing a slot takes a few cache misses, which overlap if many are filed together.
void Heap::NoteFreed(std::span<const FreedSlot> slots) {
  constexpr size_t kMaxUnfiled = 64;
  const std::scoped_lock lock(mutex_);
  unfiled_.insert(unfiled_.end(), slots.begin(), slots.end());
  if (unfiled_.size() >= kMaxUnfiled) FileFreed();
}

void Heap::FileFreed() {
  for (const FreedSlot slot : unfiled_) dead_.prefetch(slot.chunk);
  for (const FreedSlot slot : unfiled_) {
    if (!states_[slot.chunk].unscanned) SetDead(slot.chunk, slot.index);
  }
  for (const FreedSlot slot : unfiled_) List(slot.chunk);
  unfiled_.clear();
}

std::unique_lock<std::mutex> Heap::Lock() {
  std::unique_lock lock(mutex_);
  FileFreed();
  return lock;
}

void Heap::NoteDeadExtent(ChunkIndex first, uint32_t chunks) {
  const std::unique_lock lock = Lock();
  for (ChunkIndex chunk = first; chunk < first + chunks; ++chunk) List(chunk);
}

void Heap::NoteUnscanned(ChunkIndex chunk) {
  const std::unique_lock lock = Lock();
  states_[chunk].unscanned = true;
  List(chunk);
}

}  // namespace pangolin
