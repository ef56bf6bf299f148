// Runs requests that only read.
#pragma once

#include <optional>
#include <span>
#include <string_view>

#include "engine/kv/read/reading.h"
#include "engine/kv/read/request.h"

namespace pangolin::kv {

// Returns how many of the first it has run, which is all unless it may give up.
size_t RunReads(Committed& store, std::span<const Request> requests, Patience patience);

// A lone get of a cached key that never expires, and whose record holds all of its value. Empty in
// any other case, which is then for RunReads. The bytes last until this thread's next call.
std::optional<std::string_view> TryQuickGet(Committed& store, std::string_view key);

}  // namespace pangolin::kv
