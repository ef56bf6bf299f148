#include "engine/kv/audit/node_check.h"

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

// No node is empty, so in an inner one there is room for a key before the first bound.
bool IsInOrder(const NodeView& node, const LeafSpan& span) {
  std::string_view previous = span.lower ? std::string_view(*span.lower) : "";
  for (size_t index = node.level() == 0 ? 0 : 1; index < node.count(); ++index) {
    const std::string_view key = node.key(index);
    if (key.empty() || (index == 0 ? key < previous : key <= previous)) return false;
    previous = key;
  }
  return !span.upper || previous < *span.upper;
}

}  // namespace

absl::Status DescendVerifying(Reader& reader, Tree tree, std::string_view key, ReadBuffer& buffer,
                              Descent& descent) {
  using Flaw = Descent::Flaw;
  descent = {};
  reader.SetAuditing();
  PGL_ASSIGN_OR_RETURN(ObjectId id, reader.Root(tree));
  if (id == ObjectId::kNull) return absl::OkStatus();
  for (std::optional<int> level;;) {
    Path::Turn& turn = descent.path.turns[descent.path.depth++] = {id, 0};
    const absl::StatusOr<ObjectView> object = reader.Fetch(id, buffer);
    if (absl::IsDataLoss(object.status()) || absl::IsNotFound(object.status())) {
      descent.flaw = absl::IsDataLoss(object.status()) ? Flaw::kLost : Flaw::kWrong;
      return absl::OkStatus();
    }
    PGL_RETURN_IF_ERROR(object.status());
    if (const CachedNode* cached = reader.cache().Find(id);
        cached != nullptr && !SameBytes(cached->view().bytes(), object->bytes)) {
      descent.flaw = Flaw::kNotAsCached;
      return absl::OkStatus();
    }
    const std::optional<NodeView> node = NodeView::Parse(*object);
    if (object->type != tree.node_type || !node || !node->IsWellFormed() ||
        level.value_or(node->level()) != node->level() || !IsInOrder(*node, descent.span)) {
      descent.flaw = Flaw::kWrong;
      return absl::OkStatus();
    }
    if (node->level() == 0) {
      descent.span.leaf = *node;
      return absl::OkStatus();
    }
    turn.index = node->ChildFor(key);
    if (turn.index > 0) descent.span.lower = node->key(turn.index);
    if (turn.index + 1 < node->count()) descent.span.upper = node->key(turn.index + 1);
    id = node->link(turn.index).id();
    level = node->level() - 1;
  }
}

}  // namespace pangolin::kv
