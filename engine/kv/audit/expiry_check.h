// Verifies the expiry index, in its own order.
#pragma once

#include <absl/status/status.h>

#include "engine/kv/audit/pass.h"

namespace pangolin::kv {

// Cuts out the nodes that are lost or wrong, which leaves gaps for the backfill, and drops the
// entries that stand for no record. Fails only if the pass is cancelled.
absl::Status CheckExpiryIndex(AuditPass& pass);

}  // namespace pangolin::kv
