// The free chunks of a pool, as ranges that can be found by place and by size.
#pragma once

#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include <absl/container/btree_map.h>
#include <absl/container/btree_set.h>
#include <absl/functional/function_ref.h>

#include "engine/format/geometry.h"

namespace pangolin {

// No range crosses the end of a zone, and no call's work grows with the pool. Not thread-safe.
class FreeChunks {
 public:
  struct Span {
    [[nodiscard]] ChunkIndex end() const { return first + count; }

    ChunkIndex first = 0;
    uint32_t count = 0;
  };

  explicit FreeChunks(const Geometry& geometry) : geometry_(geometry) {}

  // The chunks lie in one zone. None of them is here yet, or all are.
  void Add(Span chunks);
  void Remove(Span chunks);

  [[nodiscard]] uint64_t count() const { return count_; }
  // Up to so many, in order from that end.
  [[nodiscard]] std::vector<ChunkIndex> Lowest(size_t limit) const;
  [[nodiscard]] std::vector<ChunkIndex> Highest(size_t limit) const;
  // The highest of the largest.
  [[nodiscard]] Span LargestRange() const;
  // Visits the ranges that have at least so many chunks, smallest first, until it returns false.
  void ForEachFit(uint32_t chunks, absl::FunctionRef<bool(Span)> visit) const;

 private:
  void Insert(Span range);
  void Erase(Span range);

  const Geometry& geometry_;
  absl::btree_map<ChunkIndex, uint32_t> by_place_;
  absl::btree_set<std::pair<uint32_t, ChunkIndex>> by_size_;
  uint64_t count_ = 0;
};

}  // namespace pangolin
