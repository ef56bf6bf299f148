#include "engine/tx/engine.h"

#include <utility>

#include "engine/base/status.h"
#include "engine/tx/transaction_impl.h"

namespace pangolin {

Engine::Engine(Media& media, const Superblock& superblock, Geometry first_zone,
               std::function<void(const FaultEvent&)> on_fault)
    : volume(media, superblock, std::move(first_zone), std::move(on_fault)) {}

Engine::~Engine() = default;

TransactionImpl& Engine::AcquireTransaction() {
  const std::scoped_lock lock(transactions_mutex_);
  if (idle_.empty()) {
    Lane& lane = journal.lane(transactions_.size() + 1);  // the first lane is the mender's
    return *transactions_.emplace_back(std::make_unique<TransactionImpl>(*this, lane));
  }
  TransactionImpl& transaction = *idle_.back();
  idle_.pop_back();
  return transaction;
}

void Engine::ReleaseTransaction(TransactionImpl& transaction) {
  const std::scoped_lock lock(transactions_mutex_);
  idle_.push_back(&transaction);
}

void Engine::RecallClaims() {
  const std::scoped_lock lock(transactions_mutex_);
  for (const auto& transaction : transactions_) transaction->slots().Surrender();
}

absl::StatusOr<size_t> Engine::Reclaim() {
  constexpr size_t kChunksPerCheckpoint = 64;
  const std::scoped_lock lock(reclaiming_);
  PGL_RETURN_IF_ERROR(volume.ledger.Writable());
  if (journal.borrower().chunks_held() > 0) return journal.RepayLoans();
  if (!logged_chunks_.empty()) return ReleaseLoggedChunks();
  std::vector<ChunkIndex> chunks = heap.ClaimEmpty(kChunksPerCheckpoint);
  if (chunks.empty()) {
    RecallClaims();
    chunks = heap.ClaimEmpty(kChunksPerCheckpoint);
    if (chunks.empty()) return 0;
  }
  const absl::Status retired = mender.Retire(chunks);
  // A free chunk takes unlogged writes, which the replay of older records would overwrite.
  logged_chunks_ = std::move(chunks);
  absl::StatusOr<size_t> released = ReleaseLoggedChunks();
  PGL_RETURN_IF_ERROR(retired);
  return released;
}

absl::Status Engine::ReleaseAfterCheckpoint(std::span<const OverflowPiece> overflow) {
  const std::scoped_lock lock(reclaiming_);
  for (const OverflowPiece& piece : overflow) {
    logged_chunks_.insert(logged_chunks_.end(), piece.chunks.begin(), piece.chunks.end());
  }
  return logged_chunks_.empty() ? absl::OkStatus() : ReleaseLoggedChunks().status();
}

absl::StatusOr<size_t> Engine::ReleaseLoggedChunks() {
  PGL_RETURN_IF_ERROR(journal.Checkpoint());
  for (const ChunkIndex chunk : logged_chunks_) heap.Release(chunk);
  return std::exchange(logged_chunks_, {}).size();
}

}  // namespace pangolin
