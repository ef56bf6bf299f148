// Runs requests that only read.
#pragma once

#include <span>

#include "engine/kv/read/committed.h"
#include "engine/kv/read/request.h"

namespace pangolin::kv {

void RunReads(Committed& store, std::span<const Request> requests);

// Stops at the first that would have to wait long, repair, or hold the store still. Returns how
// many it has run.
size_t TryReads(Committed& store, std::span<const Request> requests);

}  // namespace pangolin::kv
