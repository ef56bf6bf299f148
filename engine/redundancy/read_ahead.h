// Keeps a pass over the pool from waiting for a disk once a page. On other media it does nothing.
#pragma once

#include <cstdint>
#include <vector>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Fetches what a pass is about to read. If the pool's data is too large to be cached, it drops
// those pages again when it ends, or they would push out what requests use.
class ReadAhead {
 public:
  explicit ReadAhead(const Volume& volume);
  ReadAhead(const ReadAhead&) = delete;
  ReadAhead& operator=(const ReadAhead&) = delete;
  ~ReadAhead();

  // Does not wait. Returns whether none of it was cached, so that all of it comes from the device.
  bool Add(Range range);
  // Waits for all that has been added, so that no load has to while it holds a lock.
  void Await() const;

 private:
  Media& media_;
  PageCache* const cache_;
  const bool drops_;
  std::vector<Range> fetched_;
};

// For a pass in the order of keys, which comes back to each page many times. If the data can be
// cached, this reads all of it in the order in which it lies.
class Preload {
 public:
  explicit Preload(const Volume& volume);

  // Reads some megabytes more, if any are left.
  void Step();

 private:
  const Volume& volume_;
  ChunkIndex next_ = 0;
  ChunkIndex end_ = 0;
};

[[nodiscard]] bool IsLargerThanCache(const Volume& volume);

}  // namespace pangolin
