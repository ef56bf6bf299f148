#include "engine/kv/index/node.h"

#include <cstring>
#include <vector>

#include <pangolin/store.h>

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

size_t OffsetsEnd(size_t count) { return sizeof(NodeHeader) + count * sizeof(uint16_t); }

void StoreCell(std::byte* to, Cell cell) {
  StoreAs(to, cell.link.word());
  StoreAs(to + sizeof(uint64_t), static_cast<uint16_t>(cell.key.size()));
  CopyTo(to + Cell::kFixedBytes, AsBytes(cell.key));
}

// Most keys differ within their first few words, where a call of memcmp would be all overhead.
bool Less(std::string_view one, std::string_view other) {
  const size_t common = std::min<size_t>({one.size(), other.size(), 32});
  size_t at = 0;
  for (; at + sizeof(uint64_t) <= common; at += sizeof(uint64_t)) {
    const auto first = LoadAs<uint64_t>(AsBytes(one).data() + at);
    const auto second = LoadAs<uint64_t>(AsBytes(other).data() + at);
    if (first != second) return __builtin_bswap64(first) < __builtin_bswap64(second);
  }
  return one.substr(at) < other.substr(at);
}

template <typename Before>
size_t PartitionPoint(size_t first, size_t end, Before before) {
  while (first < end) {
    const size_t middle = (first + end) / 2;
    if (before(middle)) {
      first = middle + 1;
    } else {
      end = middle;
    }
  }
  return first;
}

}  // namespace

std::optional<NodeView> NodeView::Parse(ObjectView object) {
  if (!IsNodeType(object.type) || object.bytes.size() < sizeof(NodeHeader)) return std::nullopt;
  NodeView node;
  node.bytes_ = object.bytes;
  node.header_ = LoadAs<NodeHeader>(object.bytes.data());
  if (node.count() == 0 || node.level() >= kMaxLevels ||
      OffsetsEnd(node.count()) + Cell::kFixedBytes > object.bytes.size()) {
    return std::nullopt;
  }
  return node;
}

size_t NodeView::LowerBound(std::string_view wanted, size_t first) const {
  return PartitionPoint(first, count(), [&](size_t index) { return Less(key(index), wanted); });
}

size_t NodeView::UpperBound(std::string_view wanted, size_t first) const {
  return PartitionPoint(first, count(), [&](size_t index) { return !Less(wanted, key(index)); });
}

Link NodeView::Find(std::string_view wanted) const {
  const size_t index = LowerBound(wanted);
  return index < count() && key(index) == wanted ? link(index) : Link();
}

bool NodeView::IsWellFormed() const {
  const size_t start = header_.cells_start;
  size_t cell_bytes = 0;
  for (size_t index = 0; index < count(); ++index) {
    if (At(index) < start || key(index).size() > kMaxKeyBytes) return false;
    cell_bytes += Cell::kFixedBytes + key(index).size();
  }
  return start >= OffsetsEnd(count()) && cell_bytes == header_.cell_bytes &&
         start + cell_bytes <= bytes_.size();
}

// Each new cell goes just below the last one.
bool NodeView::EndsAscendingRun(size_t index) const {
  return index >= 2 && At(index - 1) == header_.cells_start &&
         At(index - 2) == At(index - 1) + Cell::kFixedBytes + key(index - 1).size();
}

std::optional<NodeEditor> NodeEditor::Parse(uint32_t type, MutableBytes bytes) {
  const std::optional<NodeView> view = NodeView::Parse({type, bytes});
  if (!view || !view->IsWellFormed()) return std::nullopt;
  return NodeEditor(*view, bytes);
}

size_t NodeEditor::BytesFor(std::span<const Cell> cells) {
  size_t bytes = sizeof(NodeHeader);
  for (const Cell& cell : cells) bytes += cell.bytes();
  return bytes;
}

void NodeEditor::Build(MutableBytes bytes, int level, std::span<const Cell> cells) {
  PGL_CHECK(BytesFor(cells) <= bytes.size());
  size_t start = bytes.size();
  for (size_t index = 0; index < cells.size(); ++index) {
    start -= Cell::kFixedBytes + cells[index].key.size();
    StoreCell(&bytes[start], cells[index]);
    StoreAs(&bytes[OffsetsEnd(index)], static_cast<uint16_t>(start));
  }
  StoreAs(bytes.data(), NodeHeader{.count = static_cast<uint16_t>(cells.size()),
                                   .level = static_cast<uint16_t>(level),
                                   .cells_start = static_cast<uint16_t>(start),
                                   .cell_bytes = static_cast<uint16_t>(bytes.size() - start)});
}

void NodeEditor::CloseHoles() {
  const std::vector<std::byte> copy(bytes_.begin(), bytes_.end());
  NodeEditor old = *this;
  old.bytes_ = copy;
  std::vector<Cell> cells(count());
  for (size_t index = 0; index < count(); ++index) cells[index] = old.cell(index);
  Build(writable_, level(), cells);
  header_ = LoadAs<NodeHeader>(writable_.data());
}

bool NodeEditor::Insert(size_t index, Cell cell) {
  if (used_bytes() + cell.bytes() > bytes_.size()) return false;
  if (OffsetsEnd(count()) + cell.bytes() > header_.cells_start) CloseHoles();
  const auto length = static_cast<uint16_t>(Cell::kFixedBytes + cell.key.size());
  header_.cells_start -= length;
  header_.cell_bytes += length;
  StoreCell(&writable_[header_.cells_start], cell);
  std::byte* offset = &writable_[OffsetsEnd(index)];
  std::memmove(offset + sizeof(uint16_t), offset, (count() - index) * sizeof(uint16_t));
  StoreAs(offset, header_.cells_start);
  ++header_.count;
  StoreAs(writable_.data(), header_);
  return true;
}

void NodeEditor::Erase(size_t index) {
  header_.cell_bytes -= Cell::kFixedBytes + key(index).size();
  --header_.count;
  std::byte* offset = &writable_[OffsetsEnd(index)];
  std::memmove(offset, offset + sizeof(uint16_t), (count() - index) * sizeof(uint16_t));
  StoreAs(writable_.data(), header_);
}

}  // namespace pangolin::kv
