// Which keys damage beyond repair has touched, and freeing what it has cut off.
#pragma once

#include <pangolin/store.h>

#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// Rises whenever anything is found unreadable, so a walk can tell that it may have missed objects.
uint64_t UnreadableMeetings(const Pool& pool);

// False only if it is certain that no record, lost or not, has this piece.
absl::StatusOr<bool> MayBeNamedPiece(Reader& reader, ObjectId id, ObjectView object);

// See Store::ListLostKeys.
absl::StatusOr<LostKeys> ListLostKeys(SerialWorkspace& space, size_t limit);

// Frees the pieces of records that were lost and have since been dropped, and, once no key is
// lost, the lost objects that nothing names. It trusts the index, so an audit must come first. Runs
// beside other work; `go_on` can stop it.
absl::Status Sweep(SerialWorkspace& space, absl::FunctionRef<bool()> go_on);

}  // namespace pangolin::kv
