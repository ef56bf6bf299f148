// A crit-bit tree whose leaves lie inside their parents.
#pragma once

#include <array>
#include <bit>

#include "tests/bench/library/structures/objects.h"

namespace pangolin::bench {

template <typename Tx>
class Ctree {
 public:
  static constexpr const char* kName = "ctree";
  static constexpr uint64_t kObjectBytes = 56;
  static uint64_t MaxObjects(uint64_t keys) { return keys; }

  explicit Ctree(Objects<Tx> objects) : objects_(objects), header_(objects_.New(Header{})) {}

  bool Insert(const Item& item) {
    const Branch leaf{item.key, item.value};
    const Header& header = objects_.template Get<Header>(header_);
    if (header.occupied == 0) {
      objects_.Set({header_, 0}, Header{leaf, 1});
      return true;
    }
    const int last = Descend(header, item.key);
    const uint64_t difference = path_[last].branch->key ^ item.key;
    if (difference == 0) {
      objects_.Set(path_[last].place, leaf);
      return false;
    }
    // The new node goes above the first one that tests a lower bit.
    const uint64_t bit = std::bit_floor(difference);
    int at = 0;
    while (at < last && path_[at + 1].holder->bit > bit) ++at;
    Node node{.bit = bit};
    const bool side = (item.key & bit) != 0;
    node.branches[side] = leaf;
    node.branches[!side] = *path_[at].branch;
    objects_.Set(path_[at].place, Branch{.child = objects_.New(node).offset});
    return true;
  }

  bool Remove(uint64_t key) {
    const Header& header = objects_.template Get<Header>(header_);
    if (header.occupied == 0) return false;
    const int last = Descend(header, key);
    if (path_[last].branch->key != key) return false;
    if (last == 0) {
      objects_.Set({header_, 0}, Header{});
      return true;
    }
    const Node& node = *path_[last].holder;
    const Branch sibling = node.branches[(key & node.bit) == 0];
    objects_.Set(path_[last - 1].place, sibling);
    objects_.Free(path_[last].place.object);
    return true;
  }

  std::optional<uint64_t> Find(uint64_t key) {
    const Header& header = objects_.template Get<Header>(header_);
    if (header.occupied == 0) return std::nullopt;
    const Branch& leaf = *path_[Descend(header, key)].branch;
    return leaf.key == key ? std::optional(leaf.value) : std::nullopt;
  }

 private:
  struct Branch {
    uint64_t key;
    uint64_t value;
    uint64_t child;  // a node's offset, or zero in a leaf
  };
  struct Node {
    std::array<Branch, 2> branches;
    uint64_t bit;  // as a mask
  };
  static_assert(sizeof(Node) == kObjectBytes);
  struct Header {
    Branch root;
    uint64_t occupied;
  };
  struct Step {
    Place place;
    const Branch* branch;
    const Node* holder;  // null for the root
  };

  // Fills path_ down to the leaf that `key` leads to, and returns that leaf's index.
  int Descend(const Header& header, uint64_t key) {
    int last = 0;
    path_[0] = {{header_, 0}, &header.root, nullptr};
    while (path_[last].branch->child != 0) {
      const Ref ref{header_.pool, path_[last].branch->child};
      const Node& node = objects_.template Get<Node>(ref);
      const bool side = (key & node.bit) != 0;
      path_[++last] = {{ref, side * sizeof(Branch)}, &node.branches[side], &node};
    }
    return last;
  }

  Objects<Tx> objects_;
  Ref header_;
  std::array<Step, 65> path_{};
};

}  // namespace pangolin::bench
