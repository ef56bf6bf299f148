// Writes and frees large values over many transactions, so that neither overflows the log.
//
// Meanwhile the value's record is a draft, on a list that starts at an anchor. Whatever is on the
// list when no write is running is garbage: that is all the recovery there is.
#pragma once

#include <cstddef>
#include <cstdint>

#include <absl/status/statusor.h>

#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// These work within the workspace's transaction, and leave it to the caller to commit.
absl::StatusOr<ObjectId> BeginDraft(Workspace& space, const ValueLayout& layout);
// Adds the pieces from `first` up to `end` to a record or a draft.
absl::Status AddPieces(Workspace& space, ObjectId record, const ValueLayout& layout, size_t first,
                       size_t end);
// Turns a record that the index is about to drop into a draft.
absl::Status Discard(Workspace& space, ObjectId record);
// An object that is missing, or whose chunk is lost, is not worth failing a delete for.
absl::Status FreeIfThere(Workspace& space, ObjectId id);

// Frees every draft but those that are kept, in transactions of its own.
absl::Status FreeDrafts(SerialWorkspace& space, size_t pieces_per_commit = SIZE_MAX);

}  // namespace pangolin::kv
