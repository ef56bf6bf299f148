#include "engine/kv/node_cache.h"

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
    : buffer_(std::move(buffer)), view_(view), heads_(view.count()) {
  if (view.count() < 2) return;
  const std::string_view first = view.key(1);
  prefix_.assign(first.begin(), std::ranges::mismatch(first, view.key(view.count() - 1)).in1);
  for (size_t index = 1; index < view.count(); ++index)
    heads_[index] = HeadOf(view.key(index), prefix_.size());
}

size_t CachedNode::ChildFor(std::string_view key) const {
  if (const int order = key.compare(0, prefix_.size(), prefix_); order != 0) {
    return order < 0 ? 0 : heads_.size() - 1;
  }
  const uint64_t head = HeadOf(key, prefix_.size());
  size_t last = 0;  // ends as the last cell whose head is not greater
  for (size_t count = heads_.size(); count > 1; count -= count / 2) {
    last += count / 2 & -static_cast<size_t>(heads_[last + count / 2] <= head);
  }
  if (last == 0 || heads_[last] != head) return last;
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
