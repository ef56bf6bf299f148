// Gathers objects that are about to be used, and starts their cache misses together.
#pragma once

#include <array>

#include "engine/kv/read/committed.h"

namespace pangolin::kv {

class Prefetcher {
 public:
  Prefetcher(Committed& store, bool from_disk) : store_(store), from_disk_(from_disk) {}

  // The id may name anything. One that is to change needs its parity too.
  void Add(ObjectId id, bool to_change = false);
  void Start();

 private:
  Committed& store_;
  const bool from_disk_;
  std::array<Range, 64> ranges_;
  size_t count_ = 0;
};

}  // namespace pangolin::kv
