#include "engine/kv/read/committed.h"

#include <utility>

#include <absl/cleanup/cleanup.h>

namespace pangolin::kv {

StoreClock::Saved SavedTime(const Pool& pool) {
  if (pool.anchor(kExpiringCountAnchor) == 0) return {};
  return {pool.anchor(kTimeAnchor), static_cast<int64_t>(pool.anchor(kTimeOffsetAnchor)),
          pool.anchor(kBootAnchor), static_cast<int64_t>(pool.anchor(kBootOffsetAnchor))};
}

Committed::Committed(Pool& pool, const StoreOptions& options)
    : pool_(pool),
      on_disk_(pool.GetStatus().durability == Durability::kMsync),
      clock_({.wall_millis = options.clock, .on_step = options.on_clock_step}, SavedTime(pool)),
      keys_(options.cache_bytes),
      locks_(pool.GetStatus().space.pool_bytes) {}

// Where there are doubts a key may have two live records, or one that the index does not name. No
// guess is used while they last, and none outlasts them.
void Committed::SetDoubts(Doubts doubts) {
  if (own_doubts_->any()) keys_.Clear();
  std::shared_ptr<const Doubts> old =
      std::exchange(own_doubts_, std::make_shared<Doubts>(std::move(doubts)));
  has_doubts_ = own_doubts_->any();
  doubts_ = own_doubts_.get();
  graveyard_.Bury(std::move(old));
}

void Committed::ClearCaches() {
  nodes_.Clear();
  keys_.Clear();
}

void Committed::HoldStill(absl::FunctionRef<void()> work) {
  const std::scoped_lock lock(holding_still_);
  publishing_.Close();
  const absl::Cleanup reopen = [&] { publishing_.Open(); };
  work();
}

void Committed::CountLookups(uint64_t hits, uint64_t misses) {
  Lookups& lookups = lookups_[ThreadStripe()];
  if (hits != 0) lookups.hits.fetch_add(hits, std::memory_order_relaxed);
  if (misses != 0) lookups.misses.fetch_add(misses, std::memory_order_relaxed);
}

CacheStatus Committed::cache_status() const {
  CacheStatus status{.memory_bytes = keys_.memory_bytes()};
  for (const Lookups& lookups : lookups_) {
    status.hits += lookups.hits;
    status.misses += lookups.misses;
  }
  return status;
}

}  // namespace pangolin::kv
