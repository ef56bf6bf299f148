// Changes the B+tree within a transaction.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/transaction.h>

#include "engine/kv/reader.h"

namespace pangolin::kv {

// After an error the transaction must be aborted.
class TreeWriter {
 public:
  TreeWriter(Transaction& transaction, Reader& reader)
      : transaction_(transaction), reader_(reader) {}

  // Adds the key, or changes its link.
  absl::Status Set(std::string_view key, Link link);
  // The key must be there. Allocates nothing, so it works on a full pool.
  absl::Status Remove(std::string_view key, bool may_merge = true);
  // Moves a node to another slot, unless the way to it is lost.
  absl::Status MoveNode(ObjectId id);

  // These are for the last node of a path, which they neither read nor free. Cut leaves its range
  // to a neighbour, and allocates nothing.
  absl::Status Cut(const Path& path);
  absl::Status Replace(const Path& path, Bytes node);
  // `level` is above zero unless the node is known to be a leaf.
  absl::Status Free(ObjectId id, int level);

  // Inner nodes that have been changed or freed, whose cached copies a commit makes stale.
  std::vector<ObjectId>& changed_inner_nodes() { return changed_inner_nodes_; }

 private:
  absl::StatusOr<NodeEditor> Edit(ObjectId id);
  // Writes a node with these cells: over `reuse` if they fit, which is freed otherwise.
  absl::StatusOr<ObjectId> Write(int level, std::span<const Cell> cells, ObjectId reuse);
  // Makes what pointed to the path's node at `depth` point to `id`.
  absl::Status Repoint(int depth, ObjectId id);
  absl::Status InsertAt(int depth, size_t index, Cell cell);
  absl::Status EraseAt(int depth, size_t index, bool may_merge);
  // Returns the index in the parent of the node that a merge has emptied, if there was one.
  absl::StatusOr<std::optional<size_t>> TryMerge(int depth, int level);
  absl::Status ShortenTree();

  Transaction& transaction_;
  Reader& reader_;
  Path path_;
  std::vector<ObjectId> changed_inner_nodes_;
};

}  // namespace pangolin::kv
