// Verified copies of inner nodes, so that a lookup reads only a leaf and a record from the pool.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/flat_hash_map.h>
#include <pangolin/pool.h>

#include "engine/kv/index/node.h"

namespace pangolin::kv {

// An inner node, with eight bytes of each key side by side: those after the prefix that all share.
// A search of them has no branch to mispredict, and touches a few cache lines.
class CachedNode {
 public:
  // A binary search in steps, so that many can be taken in turns.
  struct Search {
    const CachedNode* node = nullptr;
    const uint64_t* last = nullptr;  // ends at the last head that is not greater
    size_t count = 0;
    uint64_t head = 0;

    // Returns whether there is more to do.
    bool Halve() {
      if (count <= 1) return false;
      last += count / 2 & -static_cast<size_t>(last[count / 2] <= head);
      count -= count / 2;
      return count > 1;
    }
  };

  CachedNode(ReadBuffer buffer, NodeView view);

  [[nodiscard]] const NodeView& view() const { return view_; }
  [[nodiscard]] size_t memory_bytes() const {
    return buffer_.size() + heads_.size() * (sizeof(uint64_t) + sizeof(ObjectId));
  }
  // As NodeView's.
  [[nodiscard]] size_t ChildFor(std::string_view key) const;
  [[nodiscard]] Search Begin(std::string_view key) const;
  [[nodiscard]] size_t End(const Search& search, std::string_view key) const;
  [[nodiscard]] ObjectId child(size_t index) const { return children_[index]; }

 private:
  ReadBuffer buffer_;
  NodeView view_;
  std::string prefix_;
  std::vector<uint64_t> heads_;  // the first is 0
  std::vector<ObjectId> children_;
};

// Changed only by the writer, while no reader runs.
class NodeCache {
 public:
  [[nodiscard]] const CachedNode* Find(ObjectId id) const {
    const auto found = nodes_.find(id);
    return found == nodes_.end() ? nullptr : &found->second;
  }

  // The last fifth is kept for the upper levels, which every lookup passes.
  [[nodiscard]] bool HasRoomFor(int level) const {
    return level > 0 && bytes_ < (level == 1 ? kMaxBytes / 5 * 4 : kMaxBytes);
  }

  // Copies what `id` now is, if that is an inner node and there is room; else forgets it.
  void Load(const Pool& pool, ObjectId id);

 private:
  // Enough for 10 million keys of 16 bytes.
  static constexpr size_t kMaxBytes = 24 * kMiB;

  absl::flat_hash_map<ObjectId, CachedNode> nodes_;
  size_t bytes_ = 0;
};

}  // namespace pangolin::kv
