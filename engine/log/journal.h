// The mirrored redo log that all lanes share, and the checkpoint that empties it.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <limits>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include <absl/status/status.h>

#include "engine/log/log_entry.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

// Commits on one lane run one at a time; those on different lanes run side by side.
struct alignas(kCacheLineBytes) Lane {
  WordLock gate;  // held for a whole commit; guards the rest
  uint32_t previous_end = 0;
  std::vector<Range> unflushed;      // what its last few commits wrote in place
  uint64_t unflushed_log_bytes = 0;  // the size of their records
  uint64_t flushed_ranges = 0;       // in this epoch
};

class Journal {
 public:
  static constexpr size_t kLaneCount = 64;

  // Waits for the commits that are running and holds up new ones.
  class Pause {
   public:
    explicit Pause(Journal& journal);
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause();

   private:
    Journal& journal_;
  };

  explicit Journal(Volume& volume) : volume_(volume), page_(volume, kCheckpointOffset) {}

  // Starts the first epoch of a new pool.
  absl::Status Format(const CheckpointPage& first);
  // Reads the last checkpoint. kDataLoss if all four copies are gone, unless one may come back.
  absl::Status Load();
  [[nodiscard]] const CheckpointPage& last_checkpoint() const { return checkpoint_; }
  // Makes the checkpoint's copies agree.
  absl::Status RestoreCheckpoint(const Pause& pause, bool report);

  [[nodiscard]] Lane& lane(size_t index) { return lanes_[index % kLaneCount]; }
  // The epoch cannot change while the caller holds a lane's gate.
  [[nodiscard]] uint64_t epoch() const { return checkpoint_.epoch; }
  [[nodiscard]] uint64_t max_record_bytes() const { return volume_.superblock.log_bytes / 2; }

  // Every lane changes these, so their cache lines are usually with another core.
  void PrefetchTail() const { PrefetchForStore(&tail_); }
  void PrefetchAnchors(uint32_t bits) const {
    for (; bits != 0; bits &= bits - 1) PrefetchForStore(&anchors_[std::countr_zero(bits)]);
  }

  // Claims a place in the log, which is also the record's place in the order of replay. Call it
  // with the record's columns locked. Empty if it is time for a checkpoint.
  std::optional<uint32_t> Reserve(const Lane& lane, uint64_t record_bytes);

  // Fetches the pages of a reserved place. If that fails for one that may come back, the place must
  // be left a gap, and its pages given to Mend: earlier records may lie there.
  [[nodiscard]] bool HoldPlace(Range pages);

  // Fills in the header at the front of `record` and makes both copies durable, with one fence.
  absl::Status Append(Lane& lane, uint32_t position, MutableBytes record, uint32_t body_bytes,
                      uint32_t flags);
  // Stores and flushes a finished record in both copies, each with `stream`.
  using StreamCopy = absl::Status (*)(Volume& volume, uint64_t offset, Bytes record);
  absl::Status StreamRecord(uint32_t position, Bytes record, StreamCopy stream);
  [[nodiscard]] uint32_t ChecksumOf(uint32_t position, Bytes header_and_body) const;

  // Makes all that is committed durable in place, and begins a new epoch with an empty log.
  absl::Status Checkpoint(const Pause& pause, bool clean_shutdown = false);
  absl::Status Checkpoint() { return Checkpoint(Pause(*this)); }
  [[nodiscard]] bool is_empty() const { return tail_.load(std::memory_order_relaxed) == 0; }
  // A checkpoint that gives the pool these zones and this size.
  absl::Status CheckpointZones(const Pause& pause, std::span<const uint32_t> zone_chunks,
                               uint64_t pool_bytes);
  // Does nothing if another thread has ended `full_epoch` meanwhile.
  absl::Status MakeRoom(uint64_t full_epoch);

  // Makes the two copies of part of the log agree. Neither says which of them is right, so a
  // difference ends the epoch. `range` is whole pages of the first copy.
  absl::Status Mend(const Pause& pause, Range range, bool report);

  // Words that are logged and checkpointed, for the roots of what the pool holds.
  [[nodiscard]] uint64_t anchor(size_t index) const {
    return anchors_[index].word.load(std::memory_order_acquire);
  }
  void ChangeAnchor(const AnchorChange& change) {
    std::atomic<uint64_t>& word = anchors_[change.index].word;
    PrefetchForStore(&word);
    for (uint64_t old = word; !word.compare_exchange_weak(old, change.AppliedTo(old));) {
    }
  }

 private:
  // Some are changed by every commit, and others read by every lookup.
  struct alignas(kCacheLineBytes) Anchor {
    std::atomic<uint64_t> word{0};
  };

  Volume& volume_;
  MirroredPage page_;
  CheckpointPage checkpoint_{};
  uint64_t max_lane_ranges_ = std::numeric_limits<uint64_t>::max();  // in an epoch
  std::array<Lane, kLaneCount> lanes_;
  alignas(kCacheLineBytes) std::atomic<uint64_t> tail_{0};
  std::array<Anchor, kAnchorCount> anchors_;
};

}  // namespace pangolin
