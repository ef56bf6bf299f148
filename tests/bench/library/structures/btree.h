// A B-tree of order 8 that splits and refills nodes on the way down.
#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "tests/bench/library/structures/objects.h"

namespace pangolin::bench {

template <typename Tx>
class Btree {
 public:
  static constexpr const char* kName = "btree";
  static constexpr uint64_t kObjectBytes = 304;
  static uint64_t MaxObjects(uint64_t keys) { return keys / kMinItems + 1; }

  explicit Btree(Objects<Tx> objects)
      : objects_(objects), header_(objects_.New(objects_.New(Node{}))) {}

  bool Insert(const Item& item) {
    At at = Root();
    if (at.node->count == kMaxItems) {
      const Ref root = objects_.New(Node{.children = {at.ref}});
      objects_.Set({header_, 0}, root);
      at = Split(Visit(root), 0, at);
    }
    for (;;) {
      const uint64_t index = at.node->LowerBound(item.key);
      if (at.node->Holds(index, item.key)) {
        objects_.Set({at.ref, index * sizeof(Item)}, item);
        return false;
      }
      if (at.node->is_leaf()) {
        Change(at, [&](Node& leaf) { leaf.Add(index, item, index, {}); });
        return true;
      }
      const At child = Visit(at.node->children[index]);
      at = child.node->count == kMaxItems ? Split(at, index, child) : child;
    }
  }

  bool Remove(uint64_t key) {
    for (At at = Root();;) {
      const uint64_t index = at.node->LowerBound(key);
      const bool here = at.node->Holds(index, key);
      if (at.node->is_leaf()) {
        if (here) Change(at, [&](Node& leaf) { leaf.Drop(index, index); });
        return here;
      }
      const At child = Visit(at.node->children[index]);
      if (child.node->count == kMinItems) {
        at = Refill(at, index, child, here);
      } else if (here) {
        objects_.Set({at.ref, index * sizeof(Item)}, TakeLargest(child));
        return true;
      } else {
        at = child;
      }
    }
  }

  std::optional<uint64_t> Find(uint64_t key) {
    for (At at = Root();;) {
      const uint64_t index = at.node->LowerBound(key);
      if (at.node->Holds(index, key)) return at.node->items[index].value;
      if (at.node->is_leaf()) return std::nullopt;
      at = Visit(at.node->children[index]);
    }
  }

 private:
  static constexpr uint64_t kMinItems = 3;
  static constexpr uint64_t kMaxItems = 2 * kMinItems + 1;

  // The count lies between the arrays, so whatever changes with it makes one short range.
  struct Node {
    std::array<Item, kMaxItems> items;
    uint64_t count;
    std::array<Ref, kMaxItems + 1> children;  // all null in a leaf

    [[nodiscard]] bool is_leaf() const { return !children[0]; }
    [[nodiscard]] uint64_t LowerBound(uint64_t key) const {
      uint64_t index = 0;
      while (index < count && items[index].key < key) ++index;
      return index;
    }
    [[nodiscard]] bool Holds(uint64_t index, uint64_t key) const {
      return index < count && items[index].key == key;
    }
    void Add(uint64_t index, const Item& item, uint64_t child_index, Ref child) {
      for (uint64_t i = count; i > index; --i) items[i] = items[i - 1];
      for (uint64_t i = count + 1; i > child_index; --i) children[i] = children[i - 1];
      items[index] = item;
      children[child_index] = child;
      ++count;
    }
    void Drop(uint64_t index, uint64_t child_index) {
      --count;
      for (uint64_t i = index; i < count; ++i) items[i] = items[i + 1];
      for (uint64_t i = child_index; i <= count; ++i) children[i] = children[i + 1];
    }
  };
  static_assert(sizeof(Node) == kObjectBytes);

  struct At {
    Ref ref;
    const Node* node;
  };

  At Visit(Ref ref) { return {ref, &objects_.template Get<Node>(ref)}; }
  At Root() { return Visit(objects_.template Get<Ref>(header_)); }

  // Edits a copy, and writes from the first word that differs to the last. `at` is stale after.
  template <typename Edit>
  void Change(At at, Edit edit) {
    using Words = std::array<uint64_t, sizeof(Node) / sizeof(uint64_t)>;
    Node node = *at.node;
    const auto before = std::bit_cast<Words>(node);
    edit(node);
    const auto after = std::bit_cast<Words>(node);
    size_t first = 0;
    size_t end = after.size();
    while (first < end && before[first] == after[first]) ++first;
    while (first < end && before[end - 1] == after[end - 1]) --end;
    std::copy(after.begin() + first, after.begin() + end,
              objects_.template Edit<uint64_t>({at.ref, first * sizeof(uint64_t)}, end - first));
  }

  // Halves a full child. Returns the parent anew.
  At Split(At parent, uint64_t index, At child) {
    Node right{.count = kMinItems};
    std::copy_n(&child.node->items[kMinItems + 1], kMinItems, right.items.begin());
    std::copy_n(&child.node->children[kMinItems + 1], kMinItems + 1, right.children.begin());
    const Item middle = child.node->items[kMinItems];
    const Ref added = objects_.New(right);
    objects_.Set({child.ref, offsetof(Node, count)}, kMinItems);
    Change(parent, [&](Node& node) { node.Add(index, middle, index + 1, added); });
    return Visit(parent.ref);
  }

  // Gives a child more than the fewest items. Returns the child anew, or the node that it
  // was merged into. With `from_right`, the parent's item at `index` comes down into that node.
  At Refill(At parent, uint64_t index, At child, bool from_right) {
    const bool from_left = index > 0 && !from_right;
    const uint64_t between = from_left ? index - 1 : index;
    const At donor = Visit(parent.node->children[from_left ? index - 1 : index + 1]);
    if (donor.node->count == kMinItems) {
      return from_left ? Merge(parent, between, donor, child)
                       : Merge(parent, between, child, donor);
    }
    const uint64_t given = from_left ? donor.node->count - 1 : 0;
    const uint64_t given_child = from_left ? given + 1 : 0;
    const Item rising = donor.node->items[given];
    Change(child, [&](Node& node) {
      node.Add(from_left ? 0 : node.count, parent.node->items[between],
               from_left ? 0 : node.count + 1, donor.node->children[given_child]);
    });
    Change(donor, [&](Node& node) { node.Drop(given, given_child); });
    objects_.Set({parent.ref, between * sizeof(Item)}, rising);
    return Visit(child.ref);
  }

  // Only the root can be left empty, since any other parent was refilled on the way here.
  At Merge(At parent, uint64_t between, At left, At right) {
    Change(left, [&](Node& node) {
      node.items[kMinItems] = parent.node->items[between];
      std::copy_n(right.node->items.begin(), kMinItems, &node.items[kMinItems + 1]);
      std::copy_n(right.node->children.begin(), kMinItems + 1, &node.children[kMinItems + 1]);
      node.count = kMaxItems;
    });
    objects_.Free(right.ref);
    if (parent.node->count == 1) {
      objects_.Free(parent.ref);
      objects_.Set({header_, 0}, left.ref);
    } else {
      Change(parent, [&](Node& node) { node.Drop(between, between + 1); });
    }
    return Visit(left.ref);
  }

  // `at` has an item to spare.
  Item TakeLargest(At at) {
    while (!at.node->is_leaf()) {
      const uint64_t index = at.node->count;
      const At child = Visit(at.node->children[index]);
      at = child.node->count == kMinItems ? Refill(at, index, child, false) : child;
    }
    const uint64_t count = at.node->count - 1;
    const Item largest = at.node->items[count];
    objects_.Set({at.ref, offsetof(Node, count)}, count);
    return largest;
  }

  Objects<Tx> objects_;
  Ref header_;
};

}  // namespace pangolin::bench
