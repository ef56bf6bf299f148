// Verified copies of inner nodes, so that a lookup reads only a leaf and a record from the pool.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include <absl/functional/function_ref.h>
#include <pangolin/object.h>

#include "engine/kv/index/node.h"
#include "engine/kv/locks/graveyard.h"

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

  // Null unless the object is an inner node.
  static std::unique_ptr<CachedNode> Make(ObjectId id, ObjectView object);
  CachedNode(ObjectId id, ObjectView object);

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
  friend class NodeCache;

  const ObjectId id_;
  std::atomic<CachedNode*> next_{nullptr};  // in its bucket
  ReadBuffer buffer_;
  NodeView view_;
  std::string prefix_;
  std::vector<uint64_t> heads_;  // the first is 0
  std::vector<ObjectId> children_;
};

// Thread-safe, and Find takes no lock. A node never changes once it is here: it is replaced, and
// the old one lasts for as long as the graveyard's pins do.
class NodeCache {
 public:
  explicit NodeCache(Graveyard& graveyard) : graveyard_(graveyard) {}
  NodeCache(const NodeCache&) = delete;
  NodeCache& operator=(const NodeCache&) = delete;
  ~NodeCache();

  [[nodiscard]] const CachedNode* Find(ObjectId id) const {
    const CachedNode* node = HeadFor(id).load(std::memory_order_acquire);
    while (node != nullptr && node->id_ != id) node = node->next_.load(std::memory_order_acquire);
    return node;
  }

  // The last fifth is kept for the upper levels, which every lookup passes.
  [[nodiscard]] bool HasRoomFor(int level) const {
    return level > 0 && bytes_ < (level == 1 ? kMaxBytes / 5 * 4 : kMaxBytes);
  }

  // For a reader. `is_current` is asked while no commit can replace the node.
  void Add(std::unique_ptr<CachedNode> node, absl::FunctionRef<bool()> is_current);
  // For a commit, while it publishes. Null forgets the node.
  void Replace(ObjectId id, std::unique_ptr<CachedNode> node);
  void Clear();

 private:
  // Enough for 10 million keys of 16 bytes.
  static constexpr size_t kMaxBytes = 24 * kMiB;
  static constexpr int kBucketBits = 12;

  [[nodiscard]] std::atomic<CachedNode*>& HeadFor(ObjectId id) const {
    return heads_[static_cast<uint64_t>(id) * 0x9e3779b97f4a7c15 >> (64 - kBucketBits)];
  }
  // These need the mutex.
  void Insert(std::unique_ptr<CachedNode> node);
  std::unique_ptr<CachedNode> Unlink(std::atomic<CachedNode*>& link);

  Graveyard& graveyard_;
  mutable std::array<std::atomic<CachedNode*>, size_t{1} << kBucketBits> heads_{};
  alignas(kCacheLineBytes) std::mutex mutex_;
  std::atomic<size_t> bytes_{0};
};

}  // namespace pangolin::kv
