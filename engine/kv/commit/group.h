// Runs requests in one transaction, so that they share a commit.
#pragma once

#include <span>

#include "engine/kv/write/mutator.h"

namespace pangolin::kv {

// Such a value is written ahead of its commit, as a draft.
inline bool IsLargePut(const Operation& operation) {
  return operation.kind == Operation::Kind::kPut && operation.value.size() > 64 * kKiB;
}
inline bool HasLargePut(const Request& request) {
  return std::ranges::any_of(request.operations(), IsLargePut);
}

// Serves one list of requests, a transaction at a time.
class Group {
 public:
  struct Outcome {
    size_t done = 0;    // of the first requests, with their results
    size_t alone = 0;   // or that need more than a group does for them
    Obstacle obstacle;  // which the first request that is not done has met
  };

  Group(Workspace& space, Mutator& mutator) : space_(space), mutator_(mutator) {}

  // Takes up to `limit` of the first requests, which are the rest of the list.
  Outcome Run(std::span<const Request> requests, size_t limit);

 private:
  // Returns how many went into the transaction. Sets `spoiled` if the next one is there in part.
  size_t Fill(std::span<const Request> requests, size_t limit, bool& spoiled, Obstacle& obstacle);

  Workspace& space_;
  Mutator& mutator_;
  Window window_;
};

}  // namespace pangolin::kv
