// Looks many keys up together. Each stage runs over all of them, so that their cache misses
// overlap.
#include <algorithm>
#include <array>

#include "engine/kv/read/prefetcher.h"
#include "engine/kv/read/reader.h"

namespace pangolin::kv {

ObjectId Reader::ChildOf(ObjectId id, int level, std::string_view key) {
  if (id == ObjectId::kNull) return id;
  const absl::StatusOr<NodeView> node = Node(id, level);
  return node.ok() ? node->link(node->ChildFor(key)).id() : ObjectId::kNull;
}

void Reader::StepAllDown(std::span<Hint* const> hints, int level, std::span<ObjectId> ids) {
  std::array<CachedNode::Search, kMaxLookAhead> searches;
  const CachedNode* node = nullptr;
  for (size_t i = 0; i < hints.size(); ++i) {
    if (i == 0 || ids[i] != ids[i - 1]) node = Cached(ids[i], level);
    if (node != nullptr) searches[i] = node->Begin(hints[i]->key);
    if (node == nullptr && fetches()) CallUp(ids[i]);
  }
  for (bool more = true; more;) {
    more = false;
    for (size_t i = 0; i < hints.size(); ++i) more |= searches[i].Halve();
  }
  for (size_t i = 0; i < hints.size(); ++i) {
    node = searches[i].node;
    ids[i] = node != nullptr ? node->child(node->End(searches[i], hints[i]->key))
                             : ChildOf(ids[i], level, hints[i]->key);
  }
}

void Reader::LookAheadInTree(std::span<Hint* const> hints) {
  const absl::StatusOr<ObjectId> root = Root();
  if (root.value_or(ObjectId::kNull) == ObjectId::kNull) return;
  const absl::StatusOr<NodeView> top = Node(*root, std::nullopt);
  if (!top.ok()) return;
  std::array<ObjectId, kMaxLookAhead> leaves{};
  leaves.fill(*root);
  for (int level = top->level(); level > 0; --level) StepAllDown(hints, level, leaves);
  for (size_t i = 0; fetches() && i < hints.size(); ++i) CallUp(leaves[i]);

  // A core can wait for only so many lines, so leaves are fetched a few ahead of their use.
  constexpr size_t kLeavesAhead = 4;
  const auto prefetch = [&](size_t i) {
    if (i >= hints.size()) return;
    pool_.Prefetch(leaves[i]);
    store_.locks().Prefetch(leaves[i]);
  };
  for (size_t i = 0; i < kLeavesAhead; ++i) prefetch(i);
  for (size_t i = 0; i < hints.size(); ++i) {
    prefetch(i + kLeavesAhead);
    if (leaves[i] == ObjectId::kNull || hints[i]->kind == Operation::Kind::kNone) continue;
    const absl::StatusOr<NodeView> leaf = Node(leaves[i], 0);
    if (!leaf.ok()) continue;
    hints[i]->source = Hint::Source::kTree;
    hints[i]->record = leaf->Find(hints[i]->key).id();
  }
}

void Reader::LookAhead(std::span<Hint> hints) {
  if (hints.size() == 1) {
    hints[0] = HintFor(hints[0].key, hints[0].kind);
    pool_.Prefetch(hints[0].record);
    if (claims_ != nullptr) store_.locks().PrefetchToClaim(hints[0].record);
  }
  if (hints.size() < 2) return;
  const KeyCache& cache = store_.keys();
  for (Hint& hint : hints) hint.hash = KeyCache::HashOf(hint.key);
  for (const Hint& hint : hints) cache.Prefetch(hint.hash);
  std::array<Hint*, kMaxLookAhead> unknown;
  size_t count = 0;
  for (Hint& hint : hints) {
    hint.source = Hint::Source::kCache;
    hint.record = hint.NeedsLeaf() ? ObjectId::kNull : cache.Find(hint.hash);
    unknown[count] = &hint;
    count += hint.record == ObjectId::kNull ? 1 : 0;
  }
  if (count > 0) {
    LookAheadInTree(std::span(unknown).first(count));
    TakeObstacle();  // the lookup that it concerns meets it again
  }
  Prefetcher records(store_, fetches());
  for (const Hint& hint : hints) records.Add(hint.record, hint.kind == Operation::Kind::kPut);
  records.Start();
}

void Reader::PrefetchRecords(const NodeView& leaf, size_t first, size_t end, bool to_change) const {
  Prefetcher records(store_, fetches());
  for (size_t index = first; index < end; ++index) records.Add(leaf.link(index).id(), to_change);
  records.Start();
}

}  // namespace pangolin::kv
