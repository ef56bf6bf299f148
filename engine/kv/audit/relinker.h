// Gives live records their links in the index again.
#pragma once

#include <span>
#include <string>
#include <vector>

#include <absl/status/status.h>

#include "engine/kv/audit/pass.h"

namespace pangolin::kv {

// An overwrite or a delete frees the old record in its own commit, so a live record is the current
// one of its key. Records are gathered and linked in key order, which fills the leaves.
class Relinker {
 public:
  explicit Relinker(AuditPass& pass) : pass_(pass), space_(pass.space()) {}

  // These take the workspace's lock in slices, and fail only if the pass is cancelled.
  absl::Status Add(std::string key, ObjectId id);
  absl::Status Flush();

  // Frees an object that nothing names, within the workspace's transaction. If it is a leaf that
  // names lost records, the index takes those names over.
  absl::Status Dissolve(ObjectId id, ObjectView object);

 private:
  struct Orphan {
    std::string key;
    ObjectId id;
  };

  // Returns how many went into one commit.
  absl::StatusOr<size_t> LinkSome(std::span<const Orphan> orphans);
  absl::Status LinkMakingRoom(const Orphan& orphan);
  absl::Status LinkOne(const Orphan& orphan);
  absl::Status SetLink(std::string_view key, Link from, Link to);
  absl::Status FreeRecord(ObjectId id, bool has_pieces);

  AuditPass& pass_;
  SerialWorkspace& space_;
  TreeWriter keys_{kKeyTree, space_};
  std::vector<Orphan> orphans_;
  size_t bytes_ = 0;
  bool full_ = false;
  ReadBuffer buffer_;
};

}  // namespace pangolin::kv
