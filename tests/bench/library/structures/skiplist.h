// A skip list whose nodes all have room for every level.
#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "tests/bench/library/structures/objects.h"

namespace pangolin::bench {

template <typename Tx>
class Skiplist {
 public:
  static constexpr const char* kName = "skiplist";
  static constexpr uint64_t kObjectBytes = 408;
  static uint64_t MaxObjects(uint64_t keys) { return keys + 1; }

  explicit Skiplist(Objects<Tx> objects) : objects_(objects), head_(objects_.New(Node{})) {}

  bool Insert(const Item& item) {
    if (Seek(item.key) != nullptr) {
      objects_.Set({after_[0], 0}, item);
      return false;
    }
    const int height = HeightOf(item.key);
    Node node{item};
    std::copy_n(after_.begin(), height, node.next.begin());
    const Ref ref = objects_.New(node);
    Relink(height, [&](int /*level*/) { return ref; });
    return true;
  }

  bool Remove(uint64_t key) {
    const Node* node = Seek(key);
    if (node == nullptr) return false;
    Relink(HeightOf(key), [&](int level) { return node->next[level]; });
    objects_.Free(after_[0]);
    return true;
  }

  std::optional<uint64_t> Find(uint64_t key) {
    const Node* node = Seek(key);
    return node != nullptr ? std::optional(node->item.value) : std::nullopt;
  }

 private:
  static constexpr int kLevels = 24;

  struct Node {
    Item item;
    std::array<Ref, kLevels> next;
  };
  static_assert(sizeof(Node) == kObjectBytes);

  // Taken from the key, so that every library builds the same list.
  static int HeightOf(uint64_t key) { return std::min(kLevels, 1 + std::countr_one(Scatter(key))); }

  // Finds the neighbours of `key` on each level. Returns its node, which is after_[0], or null.
  const Node* Seek(uint64_t key) {
    Ref ref = head_;
    const Node* node = &objects_.template Get<Node>(ref);
    Ref bound{};  // known not to be below the key, so it need not be read again
    const Node* bound_node = nullptr;
    for (int level = kLevels - 1; level >= 0; --level) {
      while (node->next[level] != bound) {
        const Ref next = node->next[level];
        const Node* next_node = &objects_.template Get<Node>(next);
        if (next_node->item.key < key) {
          ref = next;
          node = next_node;
        } else {
          bound = next;
          bound_node = next_node;
        }
      }
      before_[level] = ref;
      after_[level] = bound;
    }
    return bound_node != nullptr && bound_node->item.key == key ? bound_node : nullptr;
  }

  // One range for each node, however many of its levels change.
  template <typename Target>
  void Relink(int height, Target target) {
    for (int level = 0; level < height;) {
      int end = level + 1;
      while (end < height && before_[end] == before_[level]) ++end;
      Ref* next = objects_.template Edit<Ref>(
          {before_[level], offsetof(Node, next) + level * sizeof(Ref)}, end - level);
      while (level < end) *next++ = target(level++);
    }
  }

  Objects<Tx> objects_;
  Ref head_;
  std::array<Ref, kLevels> before_{};
  std::array<Ref, kLevels> after_{};
};

}  // namespace pangolin::bench
