// The records with a time to live that a running write has taken to be alive.
#pragma once

#include <atomic>
#include <mutex>
#include <span>

#include <absl/container/flat_hash_set.h>
#include <pangolin/object.h>

namespace pangolin::kv {

// That write may be renewing the key, so no reader may call it expired until the write has ended. A
// writer adds a record and then reads the clock; a reader reads the clock and then looks here.
// Thread-safe. Only the writer that has claimed a record adds or removes it.
class Renewals {
 public:
  // Returns whether it is new.
  bool Add(ObjectId record) {
    const std::scoped_lock lock(mutex_);
    any_ = true;
    return records_.insert(record).second;
  }

  void Remove(std::span<const ObjectId> records) {
    const std::scoped_lock lock(mutex_);
    for (const ObjectId record : records) records_.erase(record);
    any_ = !records_.empty();
  }

  [[nodiscard]] bool Contains(ObjectId record) const {
    if (!any_) return false;
    const std::scoped_lock lock(mutex_);
    return records_.contains(record);
  }

 private:
  mutable std::mutex mutex_;
  absl::flat_hash_set<ObjectId> records_;
  std::atomic<bool> any_{false};
};

}  // namespace pangolin::kv
