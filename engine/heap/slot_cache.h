// One worker's claims, from which it allocates without taking any shared lock.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

#include "engine/base/word_lock.h"
#include "engine/heap/heap.h"

namespace pangolin {

struct Slot {
  ChunkIndex chunk = 0;
  Range range;
  bool fresh = false;  // never used, so it counts as zeros whatever it holds

  [[nodiscard]] uint32_t index() const {
    return static_cast<uint32_t>(range.offset % kChunkBytes) / static_cast<uint32_t>(range.length);
  }
};

// Serves one transaction at a time. Only Surrender may be called from another thread.
class SlotCache {
 public:
  explicit SlotCache(Heap& heap) : heap_(heap) {}

  // Empty if the heap has no room of this class to hand.
  std::optional<Slot> Take(uint32_t size_class, bool may_take_free_chunk);
  // Has the next slots of this class come from one free chunk, in order. False if there is none.
  bool BeginRun(uint32_t size_class);

  // Ends the transaction that slots were taken for, if any were.
  void Finish(bool committed);

  // Gives back the claims that the running transaction has taken nothing from.
  void ReleaseUnused();
  // Gives back every claim, unless a transaction is using the cache.
  void Surrender();

 private:
  struct Held {
    Claim claim;
    bool in_use = false;  // by the running transaction
    bool gave_dead_slot = false;
  };

  void SetAside(Held held);
  void ReleaseIdleClaims();

  Heap& heap_;
  WordLock busy_;  // held from a transaction's first Take to its Finish
  bool holding_ = false;
  std::array<std::optional<Held>, kSizeClasses> held_;
  std::vector<uint32_t> classes_in_use_;
  std::vector<Held> spent_;  // used up by the running transaction
};

}  // namespace pangolin
