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

std::unique_ptr<CachedNode> CachedNode::Make(ObjectId id, ObjectView object) {
  const std::optional<NodeView> node = NodeView::Parse(object);
  return node && node->level() > 0 ? std::make_unique<CachedNode>(id, object) : nullptr;
}

CachedNode::CachedNode(ObjectId id, ObjectView object)
    : id_(id),
      buffer_(object.bytes.begin(), object.bytes.end()),
      view_(NodeView::Parse({object.type, buffer_}).value_or(NodeView())),
      heads_(view_.count()),
      children_(view_.count()) {
  const size_t count = view_.count();
  for (size_t index = 0; index < count; ++index) children_[index] = view_.link(index).id();
  if (count < 2) return;
  const std::string_view first = view_.key(1);
  prefix_.assign(first.begin(), std::ranges::mismatch(first, view_.key(count - 1)).in1);
  for (size_t index = 1; index < count; ++index) {
    heads_[index] = HeadOf(view_.key(index), prefix_.size());
  }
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

NodeCache::~NodeCache() {
  for (std::atomic<CachedNode*>& head : heads_) {
    while (head.load(std::memory_order_relaxed) != nullptr) Unlink(head);
  }
}

void NodeCache::Insert(std::unique_ptr<CachedNode> node) {
  std::atomic<CachedNode*>& head = HeadFor(node->id_);
  bytes_ += node->memory_bytes();
  node->next_ = head.load();
  head = node.release();
}

std::unique_ptr<CachedNode> NodeCache::Unlink(std::atomic<CachedNode*>& link) {
  std::unique_ptr<CachedNode> node(link);
  link = node->next_.load();
  bytes_ -= node->memory_bytes();
  return node;
}

void NodeCache::Add(std::unique_ptr<CachedNode> node, absl::FunctionRef<bool()> is_current) {
  const std::scoped_lock lock(mutex_);
  if (node != nullptr && Find(node->id_) == nullptr && is_current()) Insert(std::move(node));
}

void NodeCache::Replace(ObjectId id, std::unique_ptr<CachedNode> node) {
  std::unique_ptr<CachedNode> old;
  {
    const std::scoped_lock lock(mutex_);
    std::atomic<CachedNode*>* link = &HeadFor(id);
    while (*link != nullptr && link->load()->id_ != id) link = &link->load()->next_;
    if (*link == nullptr) return;
    old = Unlink(*link);
    if (node != nullptr) Insert(std::move(node));
  }
  graveyard_.Bury(std::move(old));
}

void NodeCache::Clear() {
  const std::scoped_lock lock(mutex_);
  for (std::atomic<CachedNode*>& head : heads_) {
    while (head != nullptr) graveyard_.Bury(Unlink(head));
  }
}

}  // namespace pangolin::kv
