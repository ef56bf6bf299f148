// Verifies the index, and all that it leads to, in key order.
#pragma once

#include <absl/status/status.h>

#include "engine/kv/audit/pass.h"

namespace pangolin::kv {

// Cuts out of the index what is lost or wrong, and marks those keys for rebuilding. Counts the rest
// in the pass's tally. Fails only if the pass is cancelled.
absl::Status CheckIndex(AuditPass& pass);

}  // namespace pangolin::kv
