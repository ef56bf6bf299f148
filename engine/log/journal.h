// The mirrored redo log that all lanes share, and the checkpoints that empty it.
//
// Each epoch has an area of the log to itself. A checkpoint ends one epoch, and makes its changes
// durable in place while the commits of the next go on in another area.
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

#include "engine/base/ticket_lock.h"
#include "engine/log/borrower.h"
#include "engine/log/flusher.h"
#include "engine/log/log_area.h"
#include "engine/log/log_entry.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

// Commits on one lane run one at a time; those on different lanes run side by side.
struct alignas(kCacheLineBytes) Lane {
  WordLock gate;  // held for a whole commit; guards the rest
  uint32_t previous_end = 0;
  std::vector<Range> unflushed;      // what its last few commits wrote in place
  uint64_t unflushed_log_bytes = 0;  // the size of their records
  // These two count within the epoch.
  uint64_t flushed_ranges = 0;
  uint32_t records = 0;
};

class Journal {
 public:
  static constexpr size_t kLaneCount = 64;

  // Waits for the commits and the step of a checkpoint that are running, and holds up new ones.
  class Pause {
   public:
    explicit Pause(Journal& journal);
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause();

   private:
    Journal& journal_;
  };

  // How far the writers and a checkpoint have got, each from 0 to 1.
  struct Race {
    bool under_way = false;
    float log_used = 0;
    float memory_used = 0;  // of the backlog's bound, which it may pass
    float written = 0;
  };

  explicit Journal(Volume& volume)
      : volume_(volume), backlog_(volume.media.backlog()), page_(volume, kCheckpointOffset) {}

  // Starts the first epoch of a new pool.
  absl::Status Format(const CheckpointPage& first);
  // Reads the last checkpoint. kDataLoss if all four copies are gone, unless one may come back.
  // Nothing can be logged until Checkpoint(pause) or Resume has followed.
  absl::Status Load();
  [[nodiscard]] const CheckpointPage& last_checkpoint() const { return checkpoint_; }
  // Makes the checkpoint's copies agree.
  absl::Status RestoreCheckpoint(const Pause& pause, bool report);
  Borrower& borrower() { return borrower_; }

  // The log. The epoch and its area cannot change while the caller holds a lane's gate.

  [[nodiscard]] Lane& lane(size_t index) { return lanes_[index % kLaneCount]; }
  [[nodiscard]] uint64_t epoch() const { return epoch_; }
  // If so, commits use Media::Patch.
  [[nodiscard]] bool is_on_loan() const { return area_.is_loan(); }
  [[nodiscard]] uint64_t max_record_bytes() const { return volume_.superblock.log_bytes / 2; }
  [[nodiscard]] bool is_empty() const { return tail_ == 0 && !under_way_; }
  // Since the pool was opened, and roughly.
  [[nodiscard]] uint64_t bytes_logged() const { return bytes_of_earlier_epochs_ + tail_; }

  // Every lane changes these, so their cache lines are usually with another core.
  void PrefetchTail() const { PrefetchForStore(&tail_); }
  void PrefetchAnchors(uint32_t bits) const {
    for (; bits != 0; bits &= bits - 1) PrefetchForStore(&anchors_[std::countr_zero(bits)]);
  }

  // Claims a place in the log, which is also the record's place in the order of replay. Call it
  // with the record's columns locked. Empty if it is time for a checkpoint.
  std::optional<uint32_t> Reserve(const Lane& lane, uint64_t record_bytes);

  // Fetches the pages of a reserved place in the pool's own log. If that fails for one that may
  // come back, the place must be left a gap, and its pages given to Mend: earlier records may lie
  // there.
  [[nodiscard]] bool HoldPlace(Range pages);

  // Fills in the header at the front of `record` and makes both copies durable, with one fence.
  absl::Status Append(Lane& lane, uint32_t position, MutableBytes record, uint32_t body_bytes,
                      uint32_t flags);
  // Stores and flushes a finished record in both copies, each with `stream`.
  using StreamCopy = absl::Status (*)(Volume& volume, uint64_t offset, Bytes record);
  absl::Status StreamRecord(const LogArea& area, uint32_t position, Bytes record,
                            StreamCopy stream);
  [[nodiscard]] uint32_t ChecksumOf(const LogArea& area, uint32_t position,
                                    Bytes header_and_body) const;

  // Makes the two copies of part of the pool's own log agree. Neither says which of them is right,
  // so a difference takes a checkpoint first. `range` is whole pages of the first copy.
  absl::Status Mend(const Pause& pause, Range range, bool report);

  // Checkpoints. Call these with no lane or column locked. An error that IsUnreadable means that a
  // changed page cannot be written back for now. Any other has made the pool read-only.

  // Makes all that is committed durable in place, beside the commits of other threads.
  absl::Status Checkpoint();
  // The same with commits held up. It leaves the log empty, and nothing on loan.
  absl::Status Checkpoint(const Pause& pause, bool clean_shutdown = false);
  // After a replay, in place of that: begins a new epoch in `area`, and leaves the work of the
  // checkpoint for later. `last_records` is how many the newest of the old epochs has.
  absl::Status Resume(const Pause& pause, const LogArea& area, uint32_t last_records);
  // Gives the pool these zones and this size, durably.
  absl::Status SaveZones(std::span<const uint32_t> zone_chunks, uint64_t pool_bytes);

  // Does nothing if another thread has ended `full_epoch` meanwhile.
  absl::Status MakeRoom(uint64_t full_epoch);
  // Before a commit of so many bytes: does a share of a checkpoint that has fallen behind.
  absl::Status KeepPace(uint64_t record_bytes) {
    return backlog_ == nullptr ? absl::OkStatus() : Help(record_bytes);
  }
  // Writes about so many pages of the checkpoint that is under way, or else of a new one.
  absl::Status Advance(size_t pages, bool may_begin);
  [[nodiscard]] Race race() const;
  [[nodiscard]] bool is_held_up() const { return held_up_; }
  // Returns how many chunks the log has given back, which is all that it had.
  absl::StatusOr<uint64_t> RepayLoans();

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
  using Anchors = std::array<uint64_t, kAnchorCount>;

  std::optional<uint32_t> ReserveOnLoan(uint64_t record_bytes);
  absl::Status Help(uint64_t record_bytes);

  // These need stepping_, and the first four all the lanes too.
  void LockLanes();
  void UnlockLanes();
  [[nodiscard]] Anchors AnchorsNow() const;
  void StartFlusher();
  void EnterEpoch(uint64_t epoch, const LogArea& area, uint32_t earlier_records);
  [[nodiscard]] bool UsesOwnLog() const;
  void BeginCheckpoint();
  absl::Status StepCheckpoint(size_t pages);
  absl::Status EndCheckpoint(uint64_t epoch, const LogArea& area, LogLoan next_loan,
                             bool clean_shutdown);

  Volume& volume_;
  Backlog* const backlog_;

  // A change to these needs stepping_ and all the lanes.
  uint64_t epoch_ = 0;
  LogArea area_;
  uint32_t earlier_records_ = 0;                                     // those of the epoch before
  uint64_t max_lane_ranges_ = std::numeric_limits<uint64_t>::max();  // in an epoch
  std::atomic<uint64_t> area_bytes_{1};
  std::atomic<uint64_t> bytes_of_earlier_epochs_{0};

  std::array<Lane, kLaneCount> lanes_;
  alignas(kCacheLineBytes) std::atomic<uint64_t> tail_{0};  // from the start of the area
  std::mutex placing_;                                      // held to move the tail on a loan
  std::array<Anchor, kAnchorCount> anchors_;

  TicketLock stepping_;  // guards the rest; taken before the lanes
  MirroredPage page_;
  CheckpointPage checkpoint_{};  // as it is in the pool
  Borrower borrower_{volume_};
  LogArea next_area_;               // the checkpoint lists it, unless one is under way
  std::optional<Flusher> flusher_;  // of the checkpoint that is under way
  Anchors flushed_anchors_{};       // as they were when that began
  bool flushes_own_log_ = false;    // some of the records that it ends lie there
  std::atomic<bool> under_way_{false};
  std::atomic<bool> held_up_{false};  // its last step has met an unreadable page
  std::atomic<float> written_{0};
};

}  // namespace pangolin
