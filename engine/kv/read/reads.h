// Runs requests that only read.
#pragma once

#include <span>

#include "engine/kv/read/reading.h"
#include "engine/kv/read/request.h"

namespace pangolin::kv {

// Returns how many of the first it has run, which is all unless it may give up.
size_t RunReads(Committed& store, std::span<const Request> requests, Patience patience);

}  // namespace pangolin::kv
