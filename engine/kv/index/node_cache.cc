#include "engine/kv/index/node_cache.h"

#include <algorithm>
#include <utility>

namespace pangolin::kv {
namespace {

// Orders as the bytes from `skipped` on do, except that it ties where they go on or end in zeros.
uint64_t HeadOf(std::string_view key, size_t skipped) {
  const Bytes rest = AsBytes(key).subspan(std::min(skipped, key.size()));
  if (rest.size() >= sizeof(uint64_t)) return __builtin_bswap64(LoadAs<uint64_t>(rest.data()));
  uint64_t head = 0;
  for (size_t at = 0; at < rest.size(); ++at)
    head |= std::to_integer<uint64_t>(rest[at]) << (56 - 8 * at);
  return head;
}

}  // namespace

CachedNode::CachedNode(ReadBuffer buffer, NodeView view)
    : buffer_(std::move(buffer)), view_(view), heads_(view.count()), children_(view.count()) {
  for (size_t index = 0; index < view.count(); ++index) children_[index] = view.link(index).id();
  if (view.count() < 2) return;
  const std::string_view first = view.key(1);
  prefix_.assign(first.begin(), std::ranges::mismatch(first, view.key(view.count() - 1)).in1);
  for (size_t index = 1; index < view.count(); ++index)
    heads_[index] = HeadOf(view.key(index), prefix_.size());
}

size_t CachedNode::ChildFor(std::string_view key) const {
  Search search = Begin(key);
  while (search.Halve()) {
  }
  return End(search, key);
}

CachedNode::Search CachedNode::Begin(std::string_view key) const {
  const int order = key.compare(0, prefix_.size(), prefix_);
  if (order != 0) return {this, order < 0 ? &heads_.front() : &heads_.back()};
  return {this, heads_.data(), heads_.size(), HeadOf(key, prefix_.size())};
}

size_t CachedNode::End(const Search& search, std::string_view key) const {
  const auto last = static_cast<size_t>(search.last - heads_.data());
  const uint64_t head = search.head;
  if (search.count == 0 || last == 0 || heads_[last] != head) return last;
  if (last == 1 || heads_[last - 1] != head) return view_.key(last) <= key ? last : last - 1;
  return view_.ChildFor(key);
}

void NodeCache::Load(const Pool& pool, ObjectId id) {
  if (const auto old = nodes_.extract(id)) bytes_ -= old.mapped().memory_bytes();
  ReadBuffer buffer;
  const std::optional<ObjectView> object = pool.TryRead(id, buffer);
  const std::optional<NodeView> node = object ? NodeView::Parse(*object) : std::nullopt;
  if (!node || !HasRoomFor(node->level())) return;
  bytes_ += nodes_.try_emplace(id, std::move(buffer), *node).first->second.memory_bytes();
}

}  // namespace pangolin::kv
