// Which chunks have room, and who is using them. All of it is rebuilt from the chunk table.
#pragma once

#include <array>
#include <cstdint>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include <absl/container/btree_set.h>
#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>

#include "engine/format/extent.h"
#include "engine/heap/free_chunks.h"
#include "engine/log/log_area.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

// The sole right to allocate in one chunk.
struct Claim {
  ChunkIndex chunk = 0;
  uint64_t start = 0;
  uint32_t slot_bytes = 0;
  uint32_t next_fresh = 0;     // slots from here on have never been used
  std::vector<uint16_t> dead;  // freed slots, to be taken from the back
};

struct FreedSlot {
  ChunkIndex chunk = 0;
  uint32_t index = 0;
};

// Hands out chunks; changes nothing in the pool. What is claimed belongs to its claimant until it
// is released, whether or not a commit has changed its entry meanwhile. Thread-safe.
class Heap final : public Lender {
 public:
  explicit Heap(Volume& volume) : volume_(volume) {}

  // Call once, after recovery.
  void Build();
  // Growth calls the first before the geometry has `count` chunks, and the second after.
  void MakeRoomFor(ChunkIndex count);
  void ListFrom(ChunkIndex first);

  // A run of this class with room in it, or else a free chunk.
  std::optional<Claim> ClaimRun(uint32_t size_class, bool may_take_free_chunk);
  std::optional<Claim> ClaimFreeRun(uint32_t size_class);
  // `rescan` if dead slots were taken from the claim and not used after all.
  void Release(const Claim& claim, bool rescan);

  // Adjacent free chunks of one zone. Returns the first.
  std::optional<ChunkIndex> ClaimExtent(uint32_t chunks);
  // Pairs of free chunks that one scribble cannot both reach. Empty if there are too few.
  std::vector<OverflowPiece> ClaimOverflow(size_t pieces);
  // Chunks that hold nothing live but are still inside parity, in the order to retire them.
  std::vector<ChunkIndex> ClaimEmpty(size_t limit);
  // Thinly filled runs whose objects fit into the other runs of their classes.
  std::vector<ChunkIndex> ClaimSparse(size_t limit);
  // The run with the fewest objects, of those whose objects fit into other runs' larger slots.
  std::optional<ChunkIndex> ClaimSpare();
  void Release(ChunkIndex chunk);

  [[nodiscard]] uint64_t FreeChunkCount() override;
  LogLoan Lend(uint32_t chunks, uint64_t record_bytes) override;
  void Renew(LogLoan loan) override;
  void TakeBack(LogLoan loan) override;

  // Call these with the chunks' columns locked, after their entries have changed.
  void NoteFreed(std::span<const FreedSlot> slots);
  void NoteDeadExtent(ChunkIndex first, uint32_t chunks);
  // The chunk has dead slots that were not reported.
  void NoteUnscanned(ChunkIndex chunk);

 private:
  struct ChunkState {
    bool claimed : 1 = false;
    bool free : 1 = false;       // and not claimed
    bool with_room : 1 = false;  // it is in with_room_
    bool unscanned : 1 = false;  // its dead slots are known only to their own headers
  };
  using SlotBits = absl::InlinedVector<uint64_t, 2>;

  // Also brings the lists up to date.
  std::unique_lock<std::mutex> Lock();
  void FileFreed();
  // Lets go of the lock.
  Claim ClaimChunk(std::unique_lock<std::mutex>& lock, ChunkIndex chunk, uint32_t size_class);
  void List(ChunkIndex chunk);
  void Take(ChunkIndex chunk);
  // These two are for adjacent chunks that the table calls free.
  void ListFree(FreeChunks::Span chunks);
  void TakeFree(FreeChunks::Span chunks);
  // The highest of the runs of a class that have room: so many that some of them can be emptied.
  [[nodiscard]] std::vector<ChunkIndex> RunsToThin(uint32_t size_class) const;
  void SetAsideStuckChunks();
  void SetDead(ChunkIndex chunk, uint32_t index);
  [[nodiscard]] bool IsBlocked(ChunkIndex chunk) const;
  [[nodiscard]] std::optional<ChunkIndex> AwayFromUnreadable(uint32_t size_class,
                                                             bool may_take_free_chunk) const;
  void Scan(ChunkIndex chunk);

  Volume& volume_;
  std::mutex mutex_;
  std::vector<ChunkState> states_;
  FreeChunks free_{volume_.geometry};  // those that are not claimed
  ChunkIndex prefaulted_end_ = 0;
  // Chunks that are not claimed. Taking the lowest first lets the highest drain.
  std::array<absl::btree_set<ChunkIndex>, kSizeClasses> with_room_;
  absl::btree_set<ChunkIndex> empty_;
  // Dead slots that no claim holds.
  absl::flat_hash_map<ChunkIndex, SlotBits> dead_;
  std::vector<FreedSlot> unfiled_;  // freed, and not yet in the lists above
};

}  // namespace pangolin
