// Chooses between a damaged unit's own bytes and those rebuilt from parity.
#pragma once

#include <cstdint>

#include <absl/functional/function_ref.h>

#include "engine/base/bytes.h"

namespace pangolin {

// Usually `rebuilt` is right as a whole. But a unit can span two columns with a fault in each, in
// different rows; then each side is right where the other is wrong, so blends of them are tried.
// Returns whether one `holds`, and only then changes `bytes`, which lie at `offset` in the pool.
bool RepairUnit(uint64_t offset, MutableBytes bytes, Bytes rebuilt,
                absl::FunctionRef<bool(Bytes)> holds);

}  // namespace pangolin
