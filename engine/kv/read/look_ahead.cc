// Looks many keys up together. Each stage runs over all of them, so that their cache misses
// overlap.
#include <algorithm>
#include <array>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

ObjectId Reader::ChildOf(ObjectId id, int level, std::string_view key) {
  if (id == ObjectId::kNull) return id;
  const absl::StatusOr<NodeView> node = Node(id, level);
  return node.ok() ? node->link(node->ChildFor(key)).id() : ObjectId::kNull;
}

void Reader::StepAllDown(std::span<const std::string_view> keys, int level,
                         std::span<ObjectId> ids) {
  std::array<CachedNode::Search, kMaxLookAhead> searches;
  const CachedNode* node = nullptr;
  for (size_t i = 0; i < keys.size(); ++i) {
    if (i == 0 || ids[i] != ids[i - 1]) node = Cached(ids[i], level);
    if (node != nullptr) searches[i] = node->Begin(keys[i]);
  }
  for (bool more = true; more;) {
    more = false;
    for (size_t i = 0; i < keys.size(); ++i) more |= searches[i].Halve();
  }
  for (size_t i = 0; i < keys.size(); ++i) {
    node = searches[i].node;
    ids[i] = node != nullptr ? node->child(node->End(searches[i], keys[i]))
                             : ChildOf(ids[i], level, keys[i]);
  }
}

void Reader::LookAhead(std::span<const std::string_view> keys,
                       std::span<std::optional<Link>> links) {
  std::ranges::fill(links, std::nullopt);
  if (keys.size() < 2 || root() == ObjectId::kNull) return;
  std::array<ObjectId, kMaxLookAhead> leaves{};
  if (const absl::StatusOr<NodeView> top = Node(root(), std::nullopt); top.ok()) {
    leaves.fill(root());
    for (int level = top->level(); level > 0; --level) StepAllDown(keys, level, leaves);
  }

  // A core can wait for only so many lines, so leaves are fetched a few ahead of their use.
  constexpr size_t kLeavesAhead = 4;
  for (size_t i = 0; i < std::min(kLeavesAhead, keys.size()); ++i) pool_.Prefetch(leaves[i]);
  for (size_t i = 0; i < keys.size(); ++i) {
    if (i + kLeavesAhead < keys.size()) pool_.Prefetch(leaves[i + kLeavesAhead]);
    bool repeated = false;
    for (size_t j = 0; j < i; ++j) {
      repeated |= (leaves[j] == leaves[i] || leaves[j] == ObjectId::kNull) && keys[j] == keys[i];
    }
    if (repeated || leaves[i] == ObjectId::kNull) continue;
    const absl::StatusOr<NodeView> leaf = Node(leaves[i], 0);
    if (!leaf.ok()) continue;
    const Link link = leaf->Find(keys[i]);
    pool_.Prefetch(link.id());
    links[i] = link;
  }
  stumbled_on_.reset();
}

}  // namespace pangolin::kv
