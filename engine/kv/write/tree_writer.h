// Changes a B+tree within a transaction.
#pragma once

#include <span>
#include <string_view>

#include <absl/status/statusor.h>

#include "engine/kv/write/workspace.h"

namespace pangolin::kv {

// After an error the transaction must be aborted.
class TreeWriter {
 public:
  TreeWriter(Tree tree, Workspace& space) : tree_(tree), space_(space), reader_(space.reader()) {}

  // Adds the key, or changes its link.
  absl::Status Set(std::string_view key, Link link);
  // The key must be there. Allocates nothing, so it works on a full pool.
  absl::Status Remove(std::string_view key, bool may_merge = true);

  // The same in two steps. Locate returns the key's link, and changes nothing even if it fails.
  absl::StatusOr<Link> Locate(std::string_view key);
  // The leaf that the key belongs in, or the root's anchor if there is none. It changes nothing.
  absl::Status ClaimHere(Claims::Purpose purpose);
  [[nodiscard]] bool HasRoomHere(std::string_view key);
  absl::Status SetHere(std::string_view key, Link link);
  // Removes the key and those after it in its leaf, `count` in all.
  absl::Status RemoveHere(size_t count, bool may_merge = true);

  // Fills the key's node of that level from the next one. Returns whether that one is gone.
  // Allocates nothing.
  absl::StatusOr<bool> Pack(std::string_view key, int level);
  // Moves a node to another slot, unless the way to it is lost.
  absl::Status MoveNode(ObjectId id);

  // These are for the last node of a path, which they neither read nor free. Cut leaves its range
  // to a neighbour, and allocates nothing.
  absl::Status Cut(const Path& path);
  absl::Status Replace(const Path& path, Bytes node);
  // `level` is above zero unless the node is known to be a leaf.
  absl::Status Free(ObjectId id, int level);

 private:
  absl::StatusOr<NodeEditor> Edit(ObjectId id);
  // Writes a node with these cells: over `reuse` if they fit, which is freed otherwise.
  absl::StatusOr<ObjectId> Write(int level, std::span<const Cell> cells, ObjectId reuse);
  void SetRoot(ObjectId id);
  // Makes what pointed to the path's node at `depth` point to `id`.
  absl::Status Repoint(int depth, ObjectId id);
  absl::Status InsertAt(int depth, size_t index, Cell cell);
  absl::Status EraseAt(int depth, size_t index, bool may_merge);
  // Returns the index in the parent of the node that a merge has emptied, if there was one.
  absl::StatusOr<std::optional<size_t>> TryMerge(int depth, int level);
  absl::Status ShortenTree();

  const Tree tree_;
  Workspace& space_;
  Reader& reader_;
  Path path_;
};

}  // namespace pangolin::kv
