// A radix tree over the bytes of a key, with compressed paths.
#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "tests/bench/library/structures/objects.h"

namespace pangolin::bench {

template <typename Tx>
class Rtree {
 public:
  static constexpr const char* kName = "rtree";
  static constexpr uint64_t kObjectBytes = 4136;
  // A leaf for each key, two full levels, and a node for each pair that shares three bytes.
  static uint64_t MaxObjects(uint64_t keys) {
    return keys + std::min(keys / 3, 66'000 + keys * keys / 32'000'000);
  }

  explicit Rtree(Objects<Tx> objects) : objects_(objects), header_(objects_.New(Ref{})) {}

  bool Insert(const Item& item) {
    const Search search = Seek(item.key);
    if (search.found) {
      objects_.Set({search.ref, 0}, item);
      return false;
    }
    Ref added{};
    NewNode(added, item, kLeafDepth);
    if (search.ref) {
      // The key leaves this node's prefix, so a new node forks above it.
      const uint64_t other = search.node->item.key;
      const Ref leaf = added;
      Node& fork = NewNode(added, {item.key}, SharedBytes(item.key, other));
      fork.children[ByteOf(item.key, fork.depth)] = leaf;
      fork.children[ByteOf(other, fork.depth)] = search.ref;
      fork.count = 2;
    } else if (search.parent != nullptr) {
      objects_.Set({search.link.object, offsetof(Node, count)}, search.parent->count + 1);
    }
    objects_.Set(search.link, added);
    return true;
  }

  bool Remove(uint64_t key) {
    const Search search = Seek(key);
    if (!search.found) return false;
    if (search.parent != nullptr && search.parent->count == 2) {
      const Ref sibling = *std::ranges::find_if(
          search.parent->children, [&](Ref child) { return child && child != search.ref; });
      objects_.Set(search.parent_link, sibling);
      objects_.Free(search.link.object);
    } else {
      if (search.parent != nullptr) {
        objects_.Set({search.link.object, offsetof(Node, count)}, search.parent->count - 1);
      }
      objects_.Set(search.link, Ref{});
    }
    objects_.Free(search.ref);
    return true;
  }

  std::optional<uint64_t> Find(uint64_t key) {
    const Search search = Seek(key);
    return search.found ? std::optional(search.node->item.value) : std::nullopt;
  }

 private:
  static constexpr uint64_t kLeafDepth = sizeof(uint64_t);

  // As in the paper, a leaf is a whole node with no children.
  struct Node {
    Item item;
    uint64_t depth;  // every key below shares this many leading bytes with item.key
    uint64_t count;  // of children
    std::array<Ref, 256> children;
  };
  static_assert(sizeof(Node) == kObjectBytes);
  struct Search {
    Place link;  // holds `ref`
    Ref ref;
    const Node* node;
    bool found;
    Place parent_link;
    const Node* parent;  // null at the root
  };

  static uint64_t SharedBytes(uint64_t a, uint64_t b) { return std::countl_zero(a ^ b) / 8; }
  static uint8_t ByteOf(uint64_t key, uint64_t depth) { return key >> (56 - 8 * depth); }

  Node& NewNode(Ref& ref, const Item& item, uint64_t depth) {
    Node& node = *objects_.template NewZeroed<Node>(ref);
    node.item = item;
    node.depth = depth;
    return node;
  }

  // Stops at the key's leaf, at an empty link, or at a node whose prefix the key does not have.
  Search Seek(uint64_t key) {
    Search search{{header_, 0}, objects_.template Get<Ref>(header_)};
    while (search.ref) {
      const Node& node = objects_.template Get<Node>(search.ref);
      search.node = &node;
      if (SharedBytes(key, node.item.key) < node.depth) break;
      search.found = node.depth == kLeafDepth;
      if (search.found) break;
      const uint8_t byte = ByteOf(key, node.depth);
      search.parent = &node;
      search.parent_link = search.link;
      search.link = {search.ref, offsetof(Node, children) + byte * sizeof(Ref)};
      search.ref = node.children[byte];
    }
    return search;
  }

  Objects<Tx> objects_;
  Ref header_;
};

}  // namespace pangolin::bench
