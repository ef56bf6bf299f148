// Sizes and durations, as people write them.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

namespace pangolin::server {

// 4096, 1GiB, 1.5 GiB or 1 gb. Case does not matter, and a unit with no "i" counts in thousands.
absl::StatusOr<uint64_t> ParseBytes(const std::string& text);

// 0, 90s, 1h30m, 7d or 5 min. Never negative, and at most a year.
absl::StatusOr<absl::Duration> ParseDuration(const std::string& text);

}  // namespace pangolin::server
