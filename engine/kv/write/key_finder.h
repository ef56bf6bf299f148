// Finds what a key holds, for a writer, and claims what keeps it so.
#pragma once

#include <optional>
#include <string_view>

#include <absl/status/statusor.h>

#include "engine/kv/write/tree_writer.h"

namespace pangolin::kv {

// What a key holds before a write.
struct Old {
  Link link;
  std::optional<RecordView> record;  // empty if it is absent or lost
  absl::Status loss;                 // why it is not known what the key holds
};

// A key that is there is claimed by its record, and one that is not by its leaf. Find and ClaimLeaf
// change nothing, so the request that they fail costs the transaction nothing.
class KeyFinder {
 public:
  explicit KeyFinder(Workspace& space) : space_(space), tree_(kKeyTree, space) {}

  // Fills in `old`, which must be new. Only for a put is the record worth a micro-buffer; any other
  // lasts until the next call.
  absl::Status Find(const Hint& hint, Old& old);
  // For the key that was found last, if its link is going to change.
  absl::Status ClaimLeaf(std::string_view key, const Old& old);
  // Then this changes it. Null removes the key.
  absl::Status SetLink(std::string_view key, Link link) {
    return link ? tree_.SetHere(key, link) : tree_.RemoveHere(1);
  }

 private:
  std::optional<RecordView> FindByHint(const Hint& hint);
  absl::Status FindInTree(const Hint& hint, Old& old);
  absl::Status ClaimRecord(const Hint& hint, Old& old);

  Workspace& space_;
  TreeWriter tree_;
  bool located_ = false;  // the tree's path leads to that key
  ReadBuffer buffer_;
};

}  // namespace pangolin::kv
