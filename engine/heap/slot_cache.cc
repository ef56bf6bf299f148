#include "engine/heap/slot_cache.h"

#include <mutex>
#include <utility>

namespace pangolin {

std::optional<Slot> SlotCache::Take(uint32_t size_class, bool may_take_free_chunk) {
  if (!std::exchange(holding_, true)) busy_.lock();
  std::optional<Held>& held = held_[size_class];
  for (;;) {
    if (!held) {
      std::optional<Claim> claim = heap_.ClaimRun(size_class, may_take_free_chunk);
      if (!claim) return std::nullopt;
      // In use even if it yields nothing, or the heap would offer the same chunk again.
      held = Held{.claim = *std::move(claim), .in_use = true};
      classes_in_use_.push_back(size_class);
    }
    Claim& claim = held->claim;
    const bool fresh = claim.dead.empty();
    if (!fresh || (claim.next_fresh + 1) * uint64_t{claim.slot_bytes} <= kChunkBytes) {
      if (!std::exchange(held->in_use, true)) classes_in_use_.push_back(size_class);
      const uint64_t index = fresh ? claim.next_fresh++ : claim.dead.back();
      if (!fresh) {
        claim.dead.pop_back();
        held->gave_dead_slot = true;
      }
      return Slot{claim.chunk, {claim.start + index * claim.slot_bytes, claim.slot_bytes}, fresh};
    }
    SetAside(*std::exchange(held, std::nullopt));
  }
}

void SlotCache::SetAside(Held held) {
  if (held.in_use) {
    spent_.push_back(std::move(held));
  } else {
    heap_.Release(held.claim, false);
  }
}

bool SlotCache::BeginRun(uint32_t size_class) {
  if (!std::exchange(holding_, true)) busy_.lock();
  std::optional<Held>& held = held_[size_class];
  if (held) SetAside(*std::exchange(held, std::nullopt));
  std::optional<Claim> claim = heap_.ClaimFreeRun(size_class);
  if (!claim) return false;
  held = Held{.claim = *std::move(claim), .in_use = true};
  classes_in_use_.push_back(size_class);
  return true;
}

void SlotCache::Finish(bool committed) {
  if (!std::exchange(holding_, false)) return;
  for (const Held& held : spent_) heap_.Release(held.claim, !committed && held.gave_dead_slot);
  spent_.clear();
  for (const uint32_t size_class : classes_in_use_) {
    std::optional<Held>& held = held_[size_class];
    if (!held) continue;
    if (committed) {
      held->in_use = false;
      held->gave_dead_slot = false;
    } else {
      heap_.Release(held->claim, held->gave_dead_slot);
      held.reset();
    }
  }
  classes_in_use_.clear();
  busy_.unlock();
}

void SlotCache::ReleaseIdleClaims() {
  for (std::optional<Held>& held : held_) {
    if (!held || held->in_use) continue;
    heap_.Release(held->claim, false);
    held.reset();
  }
}

void SlotCache::ReleaseUnused() {
  if (holding_) ReleaseIdleClaims();
}

void SlotCache::Surrender() {
  const std::unique_lock lock(busy_, std::try_to_lock);
  if (lock) ReleaseIdleClaims();
}

}  // namespace pangolin
