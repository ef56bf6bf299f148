// What the writers of a store have to agree on, besides who has which object.
#pragma once

#include <atomic>
#include <cstdint>
#include <span>
#include <vector>

#include "engine/kv/history/history.h"
#include "engine/kv/locks/gate.h"
#include "engine/kv/write/observer.h"

namespace pangolin::kv {

// Thread-safe, except where it says otherwise.
class Coordinator {
 public:
  Coordinator(uint64_t last_version, History& history)
      : history_(history), last_version_(last_version) {}

  [[nodiscard]] History& history() const { return history_; }

  // Parallel writers are inside while they have a transaction. The serial writer closes it.
  Gate& gate() { return gate_; }

  void PrefetchVersions() const { PrefetchForStore(&last_version_); }
  // Returns the first of so many.
  uint64_t DrawVersions(uint64_t count) { return last_version_.fetch_add(count) + 1; }
  void SkipVersionsTo(uint64_t last) {
    for (uint64_t seen = last_version_; seen < last;)
      last_version_.compare_exchange_weak(seen, last);
  }

  // Changes need the gate closed.
  [[nodiscard]] std::span<Observer* const> observers() const { return observers_; }
  void Add(Observer& observer) { observers_.push_back(&observer); }
  void Remove(Observer& observer) { std::erase(observers_, &observer); }

  // Writers free twice as many expired keys as they put, so no stream of puts can outrun that. They
  // do it in batches, since each takes a commit of the serial writer.
  void AddExpiringWork(uint64_t objects) {
    if (objects > 0) expiring_work_ += objects;
  }
  [[nodiscard]] bool IsReapingOwed() const { return expiring_work_ >= kExpiringWorkPerBatch; }
  uint64_t TakeOwedReaping() { return IsReapingOwed() ? 2 * expiring_work_.exchange(0) : 0; }

 private:
  static constexpr uint64_t kExpiringWorkPerBatch = 1024;

  History& history_;
  Gate gate_;
  std::vector<Observer*> observers_;
  alignas(kCacheLineBytes) std::atomic<uint64_t> last_version_;
  alignas(kCacheLineBytes) std::atomic<uint64_t> expiring_work_{0};
};

}  // namespace pangolin::kv
