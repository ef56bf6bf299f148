#include "engine/kv/write/tree_writer.h"

#include <algorithm>
#include <string>
#include <vector>

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

// A lookup verifies a whole leaf, so leaves are small. Inner nodes are cached, so they are wide.
constexpr size_t kLeafBytes = 1008;
constexpr size_t kInnerBytes = 4080;
// With long keys a node grows instead of splitting until each half can have two cells.
constexpr size_t kMinCellsToSplit = 5;

// The cells of a node, which stay as they are when the node changes.
class CellList {
 public:
  void Append(const NodeView& node) {
    const auto& copy = copies_.emplace_back(node.bytes().begin(), node.bytes().end());
    const NodeView view = NodeView::Parse({kNodeType, copy}).value_or(NodeView());
    for (size_t index = 0; index < view.count(); ++index) cells.push_back(view.cell(index));
  }

  std::vector<Cell> cells;

 private:
  std::vector<std::vector<std::byte>> copies_;
};

size_t BalancedSplit(std::span<const Cell> cells) {
  const size_t half = NodeEditor::BytesFor(cells) / 2;
  size_t split = 0;
  for (size_t bytes = 0; bytes + cells[split].bytes() / 2 < half && split + 2 < cells.size();) {
    bytes += cells[split++].bytes();
  }
  return std::max<size_t>(split, 2);
}

// The shortest key that is greater than `left` and not greater than `right`.
std::string_view Separator(std::string_view left, std::string_view right) {
  return right.substr(0, std::ranges::mismatch(left, right).in2 - right.begin() + 1);
}

}  // namespace

absl::StatusOr<NodeEditor> TreeWriter::Edit(ObjectId id) {
  const absl::StatusOr<MutableBytes> bytes = space_.Open(id);
  if (!bytes.ok()) return reader_.Suspect(AsStoreError(bytes.status()));
  const uint32_t type = space_.Peek(id).value_or(ObjectView()).type;
  const std::optional<NodeEditor> node = NodeEditor::Parse(type, *bytes);
  if (!node || type != tree_.node_type) return reader_.Doubt(id);
  if (node->level() > 0) space_.NoteInnerNode(id);
  return *node;
}

absl::Status TreeWriter::Free(ObjectId id, int level) {
  if (level > 0) space_.NoteInnerNode(id);
  return AsStoreError(space_.Free(id));
}

absl::StatusOr<ObjectId> TreeWriter::Write(int level, std::span<const Cell> cells, ObjectId reuse) {
  const size_t needed = NodeEditor::BytesFor(cells);
  if (reuse != ObjectId::kNull) {
    PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, space_.Open(reuse));
    if (needed <= bytes.size()) {
      if (level > 0) space_.NoteInnerNode(reuse);
      NodeEditor::Build(bytes, level, cells);
      return reuse;
    }
    PGL_RETURN_IF_ERROR(Free(reuse, level));
  }
  if (needed > kMaxSlotObjectBytes || level >= kMaxLevels) return Inconsistent(reuse);
  const size_t size = Pool::CapacityFor(std::max(needed, level == 0 ? kLeafBytes : kInnerBytes));
  PGL_ASSIGN_OR_RETURN(const NewObject node, space_.Allocate(size, tree_.node_type));
  if (level > 0) space_.NoteInnerNode(node.id);  // a lost node in that slot may still be cached
  NodeEditor::Build(node.bytes, level, cells);
  return node.id;
}

void TreeWriter::SetRoot(ObjectId id) {
  const uint64_t flags = space_.anchor(tree_.anchor) & kCompleteFlag;
  space_.SetAnchor(tree_.anchor, static_cast<uint64_t>(id) | flags);
}

absl::Status TreeWriter::Repoint(int depth, ObjectId id) {
  if (path_.turns[depth].node == id) return absl::OkStatus();
  if (depth == 0) {
    SetRoot(id);
    return absl::OkStatus();
  }
  PGL_ASSIGN_OR_RETURN(NodeEditor parent, Edit(path_.turns[depth - 1].node));
  parent.SetLink(path_.turns[depth - 1].index, Link(id));
  return absl::OkStatus();
}

absl::StatusOr<Link> TreeWriter::Locate(std::string_view key) {
  PGL_RETURN_IF_ERROR(reader_.Descend(key, path_, tree_));
  return path_.found;
}

absl::Status TreeWriter::ClaimHere(Claims::Purpose purpose) {
  return space_.Claim(
      path_.depth == 0 ? IdOfAnchor(tree_.anchor) : path_.turns[path_.depth - 1].node, purpose);
}

bool TreeWriter::HasRoomHere(std::string_view key) {
  if (path_.depth == 0) return false;
  const absl::StatusOr<NodeView> leaf = reader_.Node(path_.turns[path_.depth - 1].node, 0);
  return leaf.ok() && leaf->used_bytes() + Cell{key}.bytes() <= leaf->bytes().size();
}

absl::Status TreeWriter::Set(std::string_view key, Link link) {
  PGL_RETURN_IF_ERROR(Locate(key).status());
  return SetHere(key, link);
}

absl::Status TreeWriter::SetHere(std::string_view key, Link link) {
  const Cell cell{key, link};
  if (path_.depth == 0) {
    PGL_ASSIGN_OR_RETURN(const ObjectId root, Write(0, std::span(&cell, 1), ObjectId::kNull));
    SetRoot(root);
    return absl::OkStatus();
  }
  const Path::Turn last = path_.turns[path_.depth - 1];
  if (!path_.found) return InsertAt(path_.depth - 1, last.index, cell);
  PGL_ASSIGN_OR_RETURN(NodeEditor leaf, Edit(last.node));
  leaf.SetLink(last.index, link);
  return absl::OkStatus();
}

absl::Status TreeWriter::InsertAt(int depth, size_t index, Cell cell) {
  const ObjectId id = path_.turns[depth].node;
  PGL_ASSIGN_OR_RETURN(NodeEditor node, Edit(id));
  if (node.Insert(index, cell)) return absl::OkStatus();

  const int level = node.level();
  const bool ascending = path_.rightmost || node.EndsAscendingRun(index);
  CellList list;
  list.Append(node);
  list.cells.insert(list.cells.begin() + static_cast<std::ptrdiff_t>(index), cell);
  const std::span<Cell> cells = list.cells;
  if (cells.size() < kMinCellsToSplit) {
    PGL_ASSIGN_OR_RETURN(const ObjectId grown, Write(level, cells, id));
    return Repoint(depth, grown);
  }

  // Keys that arrive in order leave full nodes behind them. Greater keys that are in their way move
  // out, under a bound that lets none of the run follow.
  size_t split = ascending ? index : BalancedSplit(cells);
  const bool moves_out = ascending && index + 1 < cells.size() &&
                         NodeEditor::BytesFor(cells.first(index + 1)) <= node.bytes().size();
  if (moves_out) ++split;
  std::string_view separator = cells[split].key;
  if (level > 0) {
    cells[split].key = {};
  } else if (!moves_out) {
    separator = Separator(cells[split - 1].key, separator);
  }
  PGL_ASSIGN_OR_RETURN(const ObjectId left, Write(level, cells.first(split), id));
  PGL_ASSIGN_OR_RETURN(const ObjectId right, Write(level, cells.subspan(split), ObjectId::kNull));
  if (depth > 0) {
    PGL_RETURN_IF_ERROR(Repoint(depth, left));
    return InsertAt(depth - 1, path_.turns[depth - 1].index + 1, {separator, Link(right)});
  }
  const std::array<Cell, 2> halves{{{{}, Link(left)}, {separator, Link(right)}}};
  PGL_ASSIGN_OR_RETURN(const ObjectId root, Write(level + 1, halves, ObjectId::kNull));
  return Repoint(0, root);
}

absl::Status TreeWriter::Remove(std::string_view key, bool may_merge) {
  PGL_RETURN_IF_ERROR(Locate(key).status());
  if (!path_.found) {
    return reader_.Suspect(absl::DataLossError("the index's keys are out of order"));
  }
  return RemoveHere(1, may_merge);
}

absl::Status TreeWriter::RemoveHere(size_t count, bool may_merge) {
  const Path::Turn last = path_.turns[path_.depth - 1];
  if (count > 1) {
    PGL_ASSIGN_OR_RETURN(NodeEditor leaf, Edit(last.node));
    if (last.index + count > leaf.count()) return reader_.Doubt(last.node);
    for (; count > 1; --count) leaf.Erase(last.index + count - 1);
  }
  return EraseAt(path_.depth - 1, last.index, may_merge);
}

absl::StatusOr<bool> TreeWriter::Pack(std::string_view key, int level) {
  PGL_RETURN_IF_ERROR(Locate(key).status());
  const int parent_depth = path_.depth - 2 - level;
  if (parent_depth < 0) return false;
  const Path::Turn turn = path_.turns[parent_depth];
  PGL_ASSIGN_OR_RETURN(const NodeView parent, reader_.Node(turn.node, level + 1));
  if (turn.index + 1 == parent.count()) return false;
  const ObjectId left = parent.link(turn.index).id();
  const ObjectId right = parent.link(turn.index + 1).id();
  const std::string old_separator(parent.key(turn.index + 1));
  const size_t separator_room = parent.bytes().size() - parent.used_bytes() + old_separator.size();

  CellList list;
  PGL_ASSIGN_OR_RETURN(NodeView node, reader_.Node(left, level));
  const size_t kept = node.count();
  size_t room = node.bytes().size() - node.used_bytes();
  list.Append(node);
  PGL_ASSIGN_OR_RETURN(node, reader_.Node(right, level));
  list.Append(node);
  const std::span<Cell> cells = list.cells;
  if (level > 0) cells[kept].key = old_separator;
  size_t split = kept;
  while (split < cells.size() && cells[split].bytes() <= room) room -= cells[split++].bytes();
  if (split == kept) return false;
  if (split == cells.size()) {
    PGL_RETURN_IF_ERROR(Write(level, cells, left).status());
    PGL_RETURN_IF_ERROR(Free(right, level));
    PGL_RETURN_IF_ERROR(EraseAt(parent_depth, turn.index + 1, true));
    return true;
  }
  const std::string_view separator = level == 0 ? Separator(cells[split - 1].key, cells[split].key)
                                                : std::exchange(cells[split].key, {});
  if (separator.size() > separator_room) return false;
  PGL_RETURN_IF_ERROR(Write(level, cells.first(split), left).status());
  PGL_RETURN_IF_ERROR(Write(level, cells.subspan(split), right).status());
  PGL_ASSIGN_OR_RETURN(NodeEditor above, Edit(turn.node));
  above.Erase(turn.index + 1);
  PGL_CHECK(above.Insert(turn.index + 1, {separator, Link(right)}));
  return false;
}

// No merge, since the neighbours may be wrong as well.
absl::Status TreeWriter::Cut(const Path& path) {
  path_ = path;
  const int depth = path.depth - 1;
  space_.NoteInnerNode(path.turns[depth].node);
  if (depth == 0) return Repoint(0, ObjectId::kNull);
  return EraseAt(depth - 1, path.turns[depth - 1].index, false);
}

absl::Status TreeWriter::Replace(const Path& path, Bytes node) {
  path_ = path;
  space_.NoteInnerNode(path.turns[path.depth - 1].node);
  PGL_ASSIGN_OR_RETURN(const NewObject copy, space_.Allocate(node.size(), tree_.node_type));
  CopyTo(copy.bytes.data(), node);
  return Repoint(path.depth - 1, copy.id);
}

absl::Status TreeWriter::EraseAt(int depth, size_t index, bool may_merge) {
  const ObjectId id = path_.turns[depth].node;
  PGL_ASSIGN_OR_RETURN(NodeEditor node, Edit(id));
  node.Erase(index);
  if (node.count() == 0) {
    PGL_RETURN_IF_ERROR(Free(id, node.level()));
    if (depth == 0) return Repoint(0, ObjectId::kNull);
    return EraseAt(depth - 1, path_.turns[depth - 1].index, may_merge);
  }
  if (!may_merge) return absl::OkStatus();
  if (depth == 0) return node.level() > 0 && node.count() == 1 ? ShortenTree() : absl::OkStatus();

  // Merging is a saving, not a need, so a delete skips it rather than overflow the log.
  if (node.used_bytes() > node.bytes().size() / 3 || !space_.HasLogRoom()) {
    return absl::OkStatus();
  }
  PGL_ASSIGN_OR_RETURN(const std::optional<size_t> emptied, TryMerge(depth, node.level()));
  return emptied ? EraseAt(depth - 1, *emptied, true) : absl::OkStatus();
}

absl::StatusOr<std::optional<size_t>> TreeWriter::TryMerge(int depth, int level) {
  const Path::Turn turn = path_.turns[depth - 1];
  PGL_ASSIGN_OR_RETURN(const NodeView parent, reader_.Node(turn.node, level + 1));
  if (parent.count() < 2) return std::nullopt;
  const size_t right_index = std::max<size_t>(turn.index, 1);
  const std::array<ObjectId, 2> ids{parent.link(right_index - 1).id(),
                                    parent.link(right_index).id()};
  const std::string separator(level > 0 ? parent.key(right_index) : "");

  size_t capacity = 0;
  size_t used_bytes = separator.size();
  for (const ObjectId id : ids) {
    const absl::StatusOr<NodeView> node = reader_.Node(id, level);
    if (!node.ok()) return std::nullopt;  // a lost neighbour must not stop this delete
    if (capacity == 0) capacity = node->bytes().size();
    used_bytes += node->used_bytes();
  }
  // Some room is left, or the next insert would split them again.
  if (used_bytes > capacity / 8 * 7) return std::nullopt;

  CellList list;
  PGL_ASSIGN_OR_RETURN(const NodeEditor left, Edit(ids[0]));
  PGL_ASSIGN_OR_RETURN(const NodeEditor right, Edit(ids[1]));
  list.Append(left);
  list.Append(right);
  if (level > 0) list.cells[left.count()].key = separator;
  PGL_RETURN_IF_ERROR(Write(level, list.cells, ids[0]).status());
  PGL_RETURN_IF_ERROR(Free(ids[1], level));
  return right_index;
}

absl::Status TreeWriter::ShortenTree() {
  for (;;) {
    const ObjectId root = Link(space_.anchor(tree_.anchor)).id();
    const absl::StatusOr<NodeView> node = reader_.Node(root, std::nullopt);
    if (!node.ok() || node->level() == 0 || node->count() > 1) return absl::OkStatus();
    SetRoot(node->link(0).id());
    PGL_RETURN_IF_ERROR(Free(root, node->level()));
  }
}

// Any key below a node leads to it, and to its parent on the way.
absl::Status TreeWriter::MoveNode(ObjectId id) {
  absl::StatusOr<NodeView> node = reader_.Node(id, std::nullopt);
  const int level = node.ok() ? node->level() : 0;
  while (node.ok() && node->level() > 0) node = reader_.Node(node->link(0).id(), node->level() - 1);
  if (!node.ok() || !Locate(std::string(node->key(0))).ok()) {
    return absl::OkStatus();
  }
  const int depth = path_.depth - 1 - level;
  if (depth < 0 || path_.turns[depth].node != id) return absl::OkStatus();
  PGL_ASSIGN_OR_RETURN(const ObjectId moved, space_.Move(id));
  if (level > 0) space_.NoteInnerNode(id);
  return Repoint(depth, moved);
}

}  // namespace pangolin::kv
