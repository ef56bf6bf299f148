// Writes and frees large values over many transactions, so that neither overflows the log.
//
// Meanwhile the value's record is a draft, on a list that starts at an anchor. Whatever is on the
// list when no write is running is garbage: that is all the recovery there is.
#pragma once

#include <cstddef>

#include <absl/status/statusor.h>

#include "engine/kv/write/workspace.h"

namespace pangolin::kv {

// These work within the workspace's transaction, and leave it to the caller to commit.
absl::StatusOr<ObjectId> BeginDraft(Workspace& space, const ValueLayout& layout);
// Adds pieces, from `next` on, for as long as the log has room. Returns the next to add.
absl::StatusOr<size_t> AddPieces(Workspace& space, ObjectId record, const ValueLayout& layout,
                                 size_t next, bool all);
// Turns a record that the index is about to drop into a draft.
absl::Status Discard(Workspace& space, ObjectId record);
// An object that is missing, or whose chunk is lost, is not worth failing a delete for.
absl::Status FreeIfThere(Workspace& space, ObjectId id);

// Frees every draft but those that are kept, in transactions of its own.
absl::Status FreeDrafts(Workspace& space);

}  // namespace pangolin::kv
