// Keeps writers off each other's objects, and tells readers when an object has changed under them.
//
// Each object has a word, which it shares with those that hash alike. The word says which writer
// has claimed them, and at what time on a logical clock one last changed. A reader notes the time,
// and checks the word after each object that it has copied. All that pass are of one moment, so a
// reader takes no lock and never waits for a commit to become durable. This is the scheme of TL2
// (Dice, Shalev and Shavit, DISC 2006).
#pragma once

#include <atomic>
#include <cstdint>
#include <limits>
#include <vector>

#include <pangolin/object.h>

#include "engine/base/bytes.h"

namespace pangolin::kv {

// An anchor is claimed and checked under an id that no object has.
constexpr ObjectId IdOfAnchor(size_t index) { return ObjectId{index * 16}; }

// Thread-safe.
class ObjectLocks {
 public:
  using Time = uint64_t;
  // For a caller that keeps commits out by other means.
  static constexpr Time kAnyTime = std::numeric_limits<Time>::max();

  explicit ObjectLocks(uint64_t pool_bytes);

  [[nodiscard]] Time now() const { return clock_.load(std::memory_order_acquire); }
  // Whether what the caller has just copied of the object is what it was at that time.
  [[nodiscard]] bool IsUnchanged(ObjectId id, Time since) const {
    std::atomic_signal_fence(std::memory_order_seq_cst);
    return WordOf(id).load(std::memory_order_acquire) >> kTimeShift <= since;
  }
  // Brings `now` up to the object's last change. False while a commit is copying it into place.
  bool CatchUp(ObjectId id);
  [[nodiscard]] bool IsClaimed(ObjectId id) const { return (WordOf(id) & kOwnerBits) != 0; }
  void Prefetch(ObjectId id) const { __builtin_prefetch(&WordOf(id)); }
  void PrefetchToClaim(ObjectId id) const { PrefetchForStore(&WordOf(id)); }

 private:
  friend class Claims;

  static constexpr uint64_t kOwnerBits = 0x7f;  // a seat plus one
  static constexpr uint64_t kToChange = 0x80;
  static constexpr int kTimeShift = 8;
  static constexpr uint64_t kPublishing = uint64_t{1} << 63;  // so later than any time

  [[nodiscard]] std::atomic<uint64_t>& WordOf(ObjectId id) const {
    return words_[static_cast<uint64_t>(id) * 0x9e3779b97f4a7c15 >> hash_shift_];
  }

  mutable std::vector<std::atomic<uint64_t>> words_;
  int hash_shift_;
  alignas(kCacheLineBytes) std::atomic<Time> clock_{0};
};

// What one writer has claimed. It never waits for another while it has any, so there is no order to
// keep and no deadlock.
class Claims {
 public:
  enum class Purpose : uint8_t { kRead, kChange };

  Claims(ObjectLocks& locks, size_t seat) : locks_(locks), owner_(seat + 1) {}

  // False if another writer has it.
  [[nodiscard]] bool TryTake(ObjectId id, Purpose purpose);
  [[nodiscard]] bool Holds(ObjectId id) const {
    return (locks_.WordOf(id).load(std::memory_order_relaxed) & ObjectLocks::kOwnerBits) == owner_;
  }

  // These enclose the stores of a commit. The second also releases all.
  void BeginPublish();
  void EndPublish();
  void Release();

 private:
  ObjectLocks& locks_;
  const uint64_t owner_;
  std::vector<std::atomic<uint64_t>*> words_;
  std::atomic<bool> fence_{false};
};

}  // namespace pangolin::kv
