// Catches two transactions that change one object at the same time.
#pragma once

#include <mutex>

#include <absl/container/flat_hash_map.h>
#include <absl/status/status.h>
#include <pangolin/object.h>

namespace pangolin {

class ConflictDetector {
 public:
  absl::Status Claim(ObjectId id, const void* transaction) {
    const std::scoped_lock lock(mutex_);
    if (owners_.try_emplace(id, transaction).first->second == transaction) return absl::OkStatus();
    return absl::AbortedError("another transaction is changing this object");
  }

  void ReleaseAll(const void* transaction) {
    const std::scoped_lock lock(mutex_);
    absl::erase_if(owners_, [&](const auto& owner) { return owner.second == transaction; });
  }

 private:
  std::mutex mutex_;
  absl::flat_hash_map<ObjectId, const void*> owners_;
};

}  // namespace pangolin
