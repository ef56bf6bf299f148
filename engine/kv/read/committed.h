// A store as its commits have left it: the pool, and what DRAM holds about it.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>

#include <absl/functional/function_ref.h>
#include <pangolin/store.h>

#include "engine/kv/index/doubts.h"
#include "engine/kv/index/key_cache.h"
#include "engine/kv/index/node_cache.h"
#include "engine/kv/locks/gate.h"
#include "engine/kv/locks/graveyard.h"
#include "engine/kv/locks/object_locks.h"
#include "engine/kv/locks/renewals.h"
#include "engine/kv/record/store_clock.h"

namespace pangolin::kv {

StoreClock::Saved SavedTime(const Pool& pool);

// Gets a key that is lost from another copy of the store.
class KeyMender {
 public:
  // OK if the key can be read now. Else what to answer in place of `loss`. It takes the serial
  // workspace's lock unless the caller has that.
  virtual absl::Status Mend(std::string_view key, const absl::Status& loss, bool has_lock) = 0;

 protected:
  ~KeyMender() = default;
};

// All readers and writers share it. It is thread-safe, and so is each of its parts.
class Committed {
 public:
  Committed(Pool& pool, const StoreOptions& options);

  [[nodiscard]] Pool& pool() const { return pool_; }
  [[nodiscard]] bool on_disk() const { return on_disk_; }
  StoreClock& clock() { return clock_; }
  ObjectLocks& locks() { return locks_; }
  Renewals& renewals() { return renewals_; }
  KeyCache& keys() { return keys_; }
  NodeCache& nodes() { return nodes_; }

  // Cached nodes and doubts last for as long as a pin does, or until the serial writer that has
  // found them replaces them.
  Graveyard& graveyard() { return graveyard_; }
  [[nodiscard]] const Doubts& doubts() const { return *doubts_.load(std::memory_order_acquire); }
  // This needs no pin.
  [[nodiscard]] bool has_doubts() const { return has_doubts_.load(std::memory_order_acquire); }
  // These two are the serial writer's.
  void SetDoubts(Doubts doubts);
  void ClearCaches();

  // A commit copies its bytes into place between these two.
  void EnterToPublish(size_t seat) { publishing_.Enter(seat, false); }
  void LeaveAfterPublish(size_t seat) { publishing_.Leave(seat); }
  // Keeps commits from doing so meanwhile. They hold their columns, so `work` must not repair.
  void HoldStill(absl::FunctionRef<void()> work);

  // Whether a read has met damage to the index since ClearSuspicion.
  [[nodiscard]] bool index_suspect() const { return index_suspect_; }
  void SuspectIndex() { index_suspect_ = true; }
  void ClearSuspicion() { index_suspect_ = false; }

  // Null unless the store has other copies.
  [[nodiscard]] KeyMender* mender() const { return mender_; }
  void SetMender(KeyMender* mender) { mender_ = mender; }

  void CountLookups(uint64_t hits, uint64_t misses);
  [[nodiscard]] CacheStatus cache_status() const;

 private:
  struct alignas(kCacheLineBytes) Lookups {
    std::atomic<uint64_t> hits{0};
    std::atomic<uint64_t> misses{0};
  };

  Pool& pool_;
  const bool on_disk_;
  StoreClock clock_;
  KeyCache keys_;
  std::shared_ptr<const Doubts> own_doubts_ = std::make_shared<Doubts>();
  std::atomic<const Doubts*> doubts_{own_doubts_.get()};
  std::atomic<bool> has_doubts_{false};
  std::atomic<bool> index_suspect_{false};
  std::atomic<KeyMender*> mender_{nullptr};
  ObjectLocks locks_;
  Graveyard graveyard_;
  NodeCache nodes_{graveyard_};
  Gate publishing_;
  std::array<Lookups, kThreadStripes> lookups_;
  std::mutex holding_still_;
  Renewals renewals_;
};

}  // namespace pangolin::kv
