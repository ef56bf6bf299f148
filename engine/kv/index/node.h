// One node of the B+tree.
//
// A cell is a link, a 16-bit length and a key. In an inner node the key is the least that the
// child may hold, and the first cell's key is ignored.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "engine/base/bytes.h"
#include "engine/kv/schema.h"

namespace pangolin::kv {

inline constexpr int kMaxLevels = 64;

struct Cell {
  std::string_view key;
  Link link;

  static constexpr size_t kFixedBytes = sizeof(uint64_t) + sizeof(uint16_t);
  // With its offset.
  [[nodiscard]] size_t bytes() const { return sizeof(uint16_t) + kFixedBytes + key.size(); }
};

// Never reads outside the node, whatever its fields say.
class NodeView {
 public:
  NodeView() = default;
  static std::optional<NodeView> Parse(ObjectView object);

  [[nodiscard]] Bytes bytes() const { return bytes_; }
  [[nodiscard]] size_t count() const { return header_.count; }
  [[nodiscard]] int level() const { return header_.level; }
  [[nodiscard]] size_t used_bytes() const {
    return sizeof(NodeHeader) + count() * sizeof(uint16_t) + header_.cell_bytes;
  }

  [[nodiscard]] Link link(size_t index) const { return Link(LoadAs<uint64_t>(&bytes_[At(index)])); }
  [[nodiscard]] std::string_view key(size_t index) const {
    const size_t start = At(index) + Cell::kFixedBytes;
    const size_t length = LoadAs<uint16_t>(bytes_.data() + start - sizeof(uint16_t));
    return AsText(bytes_.subspan(start, std::min(length, bytes_.size() - start)));
  }
  [[nodiscard]] Cell cell(size_t index) const { return {key(index), link(index)}; }

  // The first cell, from `first` on, whose key is not less than `wanted`; or greater than it.
  [[nodiscard]] size_t LowerBound(std::string_view wanted, size_t first = 0) const;
  [[nodiscard]] size_t UpperBound(std::string_view wanted, size_t first = 0) const;
  [[nodiscard]] size_t ChildFor(std::string_view wanted) const { return UpperBound(wanted, 1) - 1; }
  // In a leaf. Null if the key is not there.
  [[nodiscard]] Link Find(std::string_view wanted) const;

  // Checks every cell, so that no change can reach outside the node.
  [[nodiscard]] bool IsWellFormed() const;
  // Whether the two cells before `index` were the last to be added, and in that order.
  [[nodiscard]] bool EndsAscendingRun(size_t index) const;

 protected:
  [[nodiscard]] size_t At(size_t index) const {
    const size_t offset = LoadAs<uint16_t>(&bytes_[sizeof(NodeHeader) + index * sizeof(uint16_t)]);
    return std::min(offset, bytes_.size() - Cell::kFixedBytes);
  }

  Bytes bytes_;
  NodeHeader header_{};
};

// Changes a node in its micro-buffer, touching as few bytes as it can.
class NodeEditor : public NodeView {
 public:
  // Empty unless the node is well formed.
  static std::optional<NodeEditor> Parse(uint32_t type, MutableBytes bytes);
  static size_t BytesFor(std::span<const Cell> cells);
  // The cells must fit, and must not lie in `bytes`.
  static void Build(MutableBytes bytes, int level, std::span<const Cell> cells);

  // Returns false if there is no room.
  bool Insert(size_t index, Cell cell);
  void Erase(size_t index);
  void SetLink(size_t index, Link link) { StoreAs(&writable_[At(index)], link.word()); }

 private:
  NodeEditor(NodeView view, MutableBytes bytes) : NodeView(view), writable_(bytes) {}
  void CloseHoles();

  MutableBytes writable_;
};

}  // namespace pangolin::kv
