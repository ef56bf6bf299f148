// Verifies that the index leads to every live object of the store.
#pragma once

#include <absl/status/statusor.h>

#include "engine/kv/audit/pass.h"

namespace pangolin::kv {

struct Leftovers {
  // The keys of live records that the index lacks, where it is not being rebuilt.
  KeyRanges strays;
  // A piece or a draft that nothing names, and that no sweep has been asked to free.
  ObjectId leak = ObjectId::kNull;
};

// Links the records whose part of the index is being rebuilt, and frees the nodes that nothing
// names. With `free_strays`, it frees the strays in ranges that are lost. It must come after
// CheckIndex, and fails only if the pass is cancelled.
absl::StatusOr<Leftovers> CheckHeap(AuditPass& pass, bool free_strays);

}  // namespace pangolin::kv
