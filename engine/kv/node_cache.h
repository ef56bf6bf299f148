// Verified copies of inner nodes, so that a lookup reads only a leaf and a record from the pool.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/container/flat_hash_map.h>
#include <pangolin/pool.h>

#include "engine/kv/node.h"

namespace pangolin::kv {

// Changed only by the writer, while no reader runs.
class NodeCache {
 public:
  [[nodiscard]] const NodeView* Find(ObjectId id) const {
    const auto found = nodes_.find(id);
    return found == nodes_.end() ? nullptr : &found->second.view;
  }

  // The last fifth is kept for the upper levels, which every lookup passes.
  [[nodiscard]] bool HasRoomFor(int level) const {
    return level > 0 && bytes_ < (level == 1 ? kMaxBytes / 5 * 4 : kMaxBytes);
  }

  // Copies what `id` now is, if that is an inner node and there is room; else forgets it.
  void Load(const Pool& pool, ObjectId id) {
    if (const auto old = nodes_.extract(id)) bytes_ -= old.mapped().buffer.size();
    Entry entry;
    const std::optional<ObjectView> object = pool.TryRead(id, entry.buffer);
    const std::optional<NodeView> node = object ? NodeView::Parse(*object) : std::nullopt;
    if (!node || !HasRoomFor(node->level())) return;
    entry.view = *node;
    bytes_ += entry.buffer.size();
    nodes_.emplace(id, std::move(entry));
  }

 private:
  // Enough for about 20 million keys of 16 bytes.
  static constexpr size_t kMaxBytes = 20 * kMiB;

  struct Entry {
    ReadBuffer buffer;
    NodeView view;
  };

  absl::flat_hash_map<ObjectId, Entry> nodes_;
  size_t bytes_ = 0;
};

}  // namespace pangolin::kv
