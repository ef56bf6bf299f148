// A red-black tree with parent pointers.
#pragma once

#include <array>
#include <utility>

#include "tests/bench/library/structures/objects.h"

namespace pangolin::bench {

template <typename Tx>
class Rbtree {
 public:
  static constexpr const char* kName = "rbtree";
  static constexpr uint64_t kObjectBytes = 80;
  static uint64_t MaxObjects(uint64_t keys) { return keys; }

  explicit Rbtree(Objects<Tx> objects) : objects_(objects), header_(objects_.New(Ref{})) {}

  bool Insert(const Item& item) {
    const Search search = Seek(item.key);
    if (search.ref) {
      objects_.Set({search.ref, offsetof(Node, item)}, item);
      return false;
    }
    const Ref ref = objects_.New(Node{{.parent = search.parent, .red = bool{search.parent}}, item});
    if (search.parent) {
      Edit(search.parent).children[search.side] = ref;
      BalanceAfterInsert(ref, search.parent);
    } else {
      objects_.Set({header_, 0}, ref);
    }
    return true;
  }

  bool Remove(uint64_t key) {
    const Search search = Seek(key);
    if (!search.ref) return false;
    Ref doomed = search.ref;
    Links links = search.node->links;
    if (links.children[0] && links.children[1]) {
      // The next key moves up, and its node goes instead.
      const Node* next = &Look(doomed = links.children[1]);
      while (next->links.children[0]) next = &Look(doomed = next->links.children[0]);
      links = next->links;
      objects_.Set({search.ref, offsetof(Node, item)}, next->item);
    }
    const Ref heir = links.children[0] ? links.children[0] : links.children[1];
    const bool side = Replace(links.parent, doomed, heir);
    objects_.Free(doomed);
    if (heir) {
      // An only child is red, under a black parent.
      Links& heir_links = Edit(heir);
      heir_links.parent = links.parent;
      heir_links.red = false;
    } else if (!links.red) {
      BalanceAfterRemove(links.parent, side);
    }
    return true;
  }

  std::optional<uint64_t> Find(uint64_t key) {
    const Search search = Seek(key);
    return search.ref ? std::optional(search.node->item.value) : std::nullopt;
  }

 private:
  // Edited as one range: each further range would cost libpmemobj another fence.
  struct Links {
    std::array<Ref, 2> children;
    Ref parent;
    bool red;
    std::array<uint8_t, 7> padding;
  };
  struct Node {
    Links links;
    Item item;
  };
  static_assert(sizeof(Node) == kObjectBytes);
  struct Search {
    Ref ref;  // null if the key is absent, and belongs on `side` of `parent`
    const Node* node;
    Ref parent;
    bool side;
  };

  const Node& Look(Ref ref) { return objects_.template Get<Node>(ref); }
  Links& Edit(Ref ref) { return *objects_.template Edit<Links>({ref, 0}); }
  bool IsRed(Ref ref) { return ref && Look(ref).links.red; }

  Search Seek(uint64_t key) {
    Search search{.ref = objects_.template Get<Ref>(header_)};
    while (search.ref) {
      search.node = &Look(search.ref);
      if (search.node->item.key == key) break;
      search.parent = search.ref;
      search.side = key > search.node->item.key;
      search.ref = search.node->links.children[search.side];
    }
    return search;
  }

  // Returns which side of `parent` that was.
  bool Replace(Ref parent, Ref child, Ref with) {
    if (!parent) {
      objects_.Set({header_, 0}, with);
      return false;
    }
    Links& links = Edit(parent);
    const bool side = links.children[1] == child;
    links.children[side] = with;
    return side;
  }

  // Lifts the child on `side` of `top` into its place. The two exchange colours.
  void Lift(Ref top, bool side) {
    Links& sinking = Edit(top);
    const Ref child = sinking.children[side];
    Links& rising = Edit(child);
    const Ref between = rising.children[!side];
    if (between) Edit(between).parent = top;
    Replace(sinking.parent, top, child);
    sinking.children[side] = between;
    rising.children[!side] = top;
    rising.parent = std::exchange(sinking.parent, child);
    std::swap(rising.red, sinking.red);
  }

  // `ref` is red, and its parent may be too.
  void BalanceAfterInsert(Ref ref, Ref parent) {
    for (;;) {
      const Links above = Look(parent).links;
      if (!above.red) return;
      const Links top = Look(above.parent).links;
      const bool side = top.children[1] == parent;
      if (!IsRed(top.children[!side])) {
        if (above.children[!side] == ref) Lift(parent, !side);
        Lift(above.parent, side);
        return;
      }
      for (const Ref child : top.children) Edit(child).red = false;
      if (!top.parent) return;
      Edit(above.parent).red = true;
      ref = above.parent;
      parent = top.parent;
    }
  }

  // Paths down `side` of `parent` are one black node short.
  void BalanceAfterRemove(Ref parent, bool side) {
    while (parent) {
      const Links top = Look(parent).links;
      const Ref sibling = top.children[!side];
      const Links beside = Look(sibling).links;
      if (beside.red) {
        Lift(parent, !side);
        continue;
      }
      const bool far_is_red = IsRed(beside.children[!side]);
      if (far_is_red || IsRed(beside.children[side])) {
        if (!far_is_red) Lift(sibling, side);
        Edit(far_is_red ? beside.children[!side] : sibling).red = false;
        Lift(parent, !side);
        return;
      }
      Edit(sibling).red = true;
      if (top.red) {
        Edit(parent).red = false;
        return;
      }
      side = top.parent && Look(top.parent).links.children[1] == parent;
      parent = top.parent;
    }
  }

  Objects<Tx> objects_;
  Ref header_;
};

}  // namespace pangolin::bench
