#include "engine/kv/locks/object_locks.h"

#include <algorithm>
#include <bit>
#include <thread>

namespace pangolin::kv {

namespace {

// Fewer words stay in a CPU's cache. More keep more writers from meeting by chance.
uint64_t WordsFor(uint64_t pool_bytes) {
  static const uint64_t kCpus = std::max(std::thread::hardware_concurrency(), 2U);
  return std::bit_floor(std::clamp(std::min(pool_bytes / kPageBytes, kCpus * 4096),
                                   uint64_t{1} << 10, uint64_t{1} << 16));
}

}  // namespace

ObjectLocks::ObjectLocks(uint64_t pool_bytes)
    : words_(WordsFor(pool_bytes)), hash_shift_(64 - std::countr_zero(words_.size())) {}

bool ObjectLocks::CatchUp(ObjectId id) {
  const uint64_t word = WordOf(id);
  if ((word & kPublishing) != 0) return false;
  for (Time seen = now(); seen < word >> kTimeShift;) {
    if (clock_.compare_exchange_weak(seen, word >> kTimeShift)) break;
  }
  return true;
}

bool Claims::TryTake(ObjectId id, Purpose purpose) {
  std::atomic<uint64_t>& word = locks_.WordOf(id);
  uint64_t seen = word.load(std::memory_order_relaxed);
  const uint64_t mine = seen | owner_ | (purpose == Purpose::kChange ? ObjectLocks::kToChange : 0);
  if ((seen & ObjectLocks::kOwnerBits) == owner_) {
    word.store(mine, std::memory_order_release);
    return true;
  }
  if ((seen & ObjectLocks::kOwnerBits) != 0 || !word.compare_exchange_strong(seen, mine)) {
    return false;
  }
  words_.push_back(&word);
  return true;
}

void Claims::BeginPublish() {
  for (std::atomic<uint64_t>* word : words_) {
    const uint64_t seen = word->load(std::memory_order_relaxed);
    if ((seen & ObjectLocks::kToChange) == 0) continue;
    word->store(seen | ObjectLocks::kPublishing, std::memory_order_release);
  }
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

// The time is read once all the bytes are in place, so nobody who has copied old ones has reached
// it. A commit of one object leaves the clock alone, since all writers would fight over its cache
// line; the first reader that meets the object catches up instead.
void Claims::EndPublish() {
  if (words_.size() == 1) fence_.exchange(true);
  const ObjectLocks::Time time = words_.size() == 1 ? locks_.clock_ + 1 : ++locks_.clock_;
  for (std::atomic<uint64_t>* word : words_) {
    const uint64_t seen = word->load(std::memory_order_relaxed);
    const bool changed = (seen & ObjectLocks::kToChange) != 0;
    word->store(changed ? time << ObjectLocks::kTimeShift : seen - owner_,
                std::memory_order_release);
  }
  words_.clear();
}

void Claims::Release() {
  constexpr uint64_t kClaimBits = ObjectLocks::kOwnerBits | ObjectLocks::kToChange;
  for (std::atomic<uint64_t>* word : words_) {
    word->store(word->load(std::memory_order_relaxed) & ~kClaimBits, std::memory_order_release);
  }
  words_.clear();
}

}  // namespace pangolin::kv
