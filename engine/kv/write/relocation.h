// Moves a store's objects out of thinly filled chunks, so that space freed at one size serves
// any other.
#pragma once

#include <cstdint>

#include <absl/status/statusor.h>

#include "engine/kv/write/expiry_index.h"
#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// Needs the workspace's lock and an empty transaction. Returns the bytes gained.
absl::StatusOr<uint64_t> Compact(SerialWorkspace& space, ExpiryIndex& expiry,
                                 uint64_t wanted_bytes);
// The same for the cells of the index, which fill their leaves afterwards. It walks all of them, so
// it is for a store that serves nobody yet.
absl::Status PackIndex(SerialWorkspace& space);
// Frees one more chunk, if it can, by moving its objects into slots that are too large for them.
absl::StatusOr<bool> Squeeze(SerialWorkspace& space, ExpiryIndex& expiry);

}  // namespace pangolin::kv
