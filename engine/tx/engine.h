// The parts of an open pool, and the workers' share of them.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include <pangolin/health.h>

#include "engine/heap/heap.h"
#include "engine/heap/slot_cache.h"
#include "engine/log/journal.h"
#include "engine/tx/conflict_detector.h"
#include "engine/tx/direct_reader.h"
#include "engine/tx/mender.h"

namespace pangolin {

class TransactionImpl;

class Engine {
 public:
  Engine(Media& media, const Superblock& superblock, Geometry first_zone,
         std::function<void(const FaultEvent&)> on_fault);
  ~Engine();

  // A transaction's state, with its lane and its claims, is kept for the next one.
  TransactionImpl& AcquireTransaction();
  void ReleaseTransaction(TransactionImpl& transaction);

  // Takes back what the log has borrowed, or else turns some empty runs and dead extents into free
  // chunks. Returns how many; if none, all the claims that no running transaction depends on have
  // been taken back.
  absl::StatusOr<size_t> Reclaim();
  // For the claimed chunks of a record that has been committed. If the checkpoint fails they stay
  // claimed, and the next call of this or of Reclaim tries again.
  absl::Status ReleaseAfterCheckpoint(std::span<const OverflowPiece> overflow);

  Volume volume;
  Journal journal{volume};
  Heap heap{volume};
  Mender mender{volume, journal, heap};
  DirectReader direct{volume, mender};

  // These are set before any transaction begins.
  std::function<void()> on_commit;
  Verification verification = Verification::kEveryAccess;
  std::optional<ConflictDetector> conflicts;

  alignas(kCacheLineBytes) std::atomic<uint64_t> unverified_bytes{0};
  std::atomic<uint64_t> unverified_bytes_at_last_scrub{0};
  std::atomic<uint64_t> last_scrub_unix_millis{0};

 private:
  void RecallClaims();
  absl::StatusOr<size_t> ReleaseLoggedChunks();  // needs reclaiming_

  std::mutex reclaiming_;
  std::vector<ChunkIndex> logged_chunks_;  // claimed, since the log needs them as they are
  std::mutex transactions_mutex_;
  std::vector<std::unique_ptr<TransactionImpl>> transactions_;
  std::vector<TransactionImpl*> idle_;
};

}  // namespace pangolin
