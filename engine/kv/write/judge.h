// Tests the conditions of a request and answers its reads, before anything of it is changed.
#pragma once

#include <cstdint>
#include <string_view>

#include <absl/container/flat_hash_map.h>

#include "engine/kv/read/request.h"
#include "engine/kv/write/key_finder.h"

namespace pangolin::kv {

inline uint64_t ExpiryFor(uint64_t ttl_millis, uint64_t now_millis) {
  return ttl_millis == 0 ? 0 : now_millis + std::min(ttl_millis, kNever - now_millis);
}

// A transaction cannot be undone in part. Since a request that fails here has changed nothing, it
// costs the others that share its transaction nothing.
class Judge {
 public:
  Judge(Workspace& space, KeyFinder& finder, LazyTime& time)
      : space_(space), finder_(finder), time_(time) {}

  // One operation, whose key holds `old`. It gives all results but a put's.
  absl::Status JudgeOne(const Request& request, size_t index, const Old& old);
  // All of them, each as if those before it had been carried out. The puts would get the versions
  // from `next_version` on, and their times to live count from `start_millis`.
  absl::Status JudgeAll(const Request& request, uint64_t next_version, uint64_t start_millis);

 private:
  // By an earlier operation of the request.
  struct Written {
    const Operation* operation;
    uint64_t version;  // 0 for a delete
  };

  bool IsAlive(const Old& old);
  absl::Status JudgeInOrder(const Request& request, uint64_t next_version, uint64_t start_millis);
  absl::Status JudgeWritten(const Request& request, size_t index, Written written,
                            uint64_t start_millis);

  Workspace& space_;
  KeyFinder& finder_;
  LazyTime& time_;
  uint64_t first_expiry_millis_ = kNever;  // of the records that were taken to be alive
};

}  // namespace pangolin::kv
