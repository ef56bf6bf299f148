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

void Heap::ListFrom(ChunkIndex first) {
  const std::scoped_lock lock(mutex_);
  for (ChunkIndex chunk = first; chunk < states_.size(); ++chunk) {
    const ChunkEntry entry = volume_.chunks.Get(chunk);
    states_[chunk].unscanned = entry.is_run() && entry.live() < entry.used();
    List(chunk);
  }
}

void Heap::List(ChunkIndex chunk) {
  ChunkState& state = states_[chunk];
  if (state.claimed) return;
  const ChunkEntry entry = volume_.chunks.Get(chunk);
  if (entry.kind() == ChunkEntry::Kind::kFree) {
    if (!state.free) ++free_count_;
    state = {.free = true};
    free_from_ = std::min(free_from_, chunk);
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
  state.claimed = true;
  state.with_room = false;
  if (state.free) {
    state.free = false;
    --free_count_;
    return;
  }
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

std::optional<ChunkIndex> Heap::LowestFree() {
  if (free_count_ == 0) return std::nullopt;
  while (!states_[free_from_].free) ++free_from_;
  return free_from_;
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
  looks = 0;
  for (ChunkIndex chunk = free_from_;
       may_take_free_chunk && free_count_ > 0 && chunk < states_.size() && looks < kMaxLooks;
       ++chunk) {
    if (!states_[chunk].free) continue;
    if (!IsBlocked(chunk)) return chunk;
    if (!blocked) blocked = chunk;
    ++looks;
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
  if (!chunk && may_take_free_chunk) chunk = LowestFree();
  if (!chunk) return std::nullopt;
  Take(*chunk);
  if (states_[*chunk].unscanned) {
    lock.unlock();
    Scan(*chunk);
    lock = Lock();
  }
  const Range range = volume_.geometry.ChunkRange(*chunk);
  Claim claim{.chunk = *chunk,
              .start = range.offset,
              .slot_bytes = kSlotSizes[size_class],
              .next_fresh = volume_.chunks.Get(*chunk).used()};
  if (const auto node = dead_.extract(*chunk)) {
    const SlotBits& words = node.mapped();
    for (size_t word = 0; word < words.size(); ++word) {
      for (uint64_t bits = words[word]; bits != 0; bits &= bits - 1) {
        claim.dead.push_back(word * 64 + std::countr_zero(bits));
      }
    }
  }
  // One system call for many chunks, and only as the heap first grows into them.
  constexpr ChunkIndex kPrefaultChunks = 16;
  const bool prefault = claim.next_fresh == 0 && *chunk >= prefaulted_end_;
  if (prefault) prefaulted_end_ = *chunk + kPrefaultChunks;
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
  if (free_count_ < chunks) return std::nullopt;
  for (const Zone& zone : volume_.geometry.zones()) {
    uint32_t adjacent = 0;
    const ChunkIndex end = zone.first_chunk + zone.data_chunks;
    for (ChunkIndex chunk = std::max(zone.first_chunk, free_from_); chunk < end; ++chunk) {
      adjacent = states_[chunk].free && !IsBlocked(chunk) ? adjacent + 1 : 0;
      if (adjacent < chunks) continue;
      const ChunkIndex first = chunk + 1 - chunks;
      for (ChunkIndex taken = first; taken <= chunk; ++taken) Take(taken);
      return first;
    }
  }
  return std::nullopt;
}

std::vector<OverflowPiece> Heap::ClaimOverflow(size_t pieces) {
  const std::unique_lock lock = Lock();
  SetAsideStuckChunks();
  if (free_count_ < 2 * pieces) return {};
  std::vector<OverflowPiece> claimed(pieces);
  ChunkIndex low = free_from_;
  ChunkIndex high = states_.size() - 1;
  for (size_t i = 0; i < pieces; ++i) {
    while (!states_[low].free) ++low;
    while (!states_[high].free) --high;
    claimed[i].chunks[0] = low++;
    claimed[pieces - 1 - i].chunks[1] = high--;
  }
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

std::vector<ChunkIndex> Heap::ClaimSparse(size_t limit) {
  const std::unique_lock lock = Lock();
  using Candidate = std::pair<uint64_t, ChunkIndex>;  // the bytes to move, and from where
  std::vector<Candidate> candidates;
  for (uint32_t size_class = 0; size_class < kSizeClasses; ++size_class) {
    std::vector<Candidate> runs;
    uint64_t live_slots = 0;
    for (const ChunkIndex chunk : with_room_[size_class]) {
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
    for (const ChunkIndex chunk : with_room_[size_class]) free_slots += slots - live(chunk);
    for (const ChunkIndex chunk : with_room_[size_class]) {
      if (free_slots >= slots && (!best || live(chunk) < live(*best))) best = chunk;
    }
  }
  if (best) Take(*best);
  return best;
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
