// Sizes and durations, as people write and read them.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

namespace pangolin {

// 4096, 0x1000, 1GiB, 1.5 GiB or 1 gb. Case does not matter, and a unit with no "i" counts in
// thousands.
absl::StatusOr<uint64_t> ParseBytes(const std::string& text);
// "64 MiB" if that is exact, and else such as "64.0 MiB".
std::string FormatBytes(uint64_t bytes);

// 0, 90s, 1h30m, 7d or 5 min. Never negative, and at most a year.
absl::StatusOr<absl::Duration> ParseDuration(const std::string& text);
// The same of any length. Rounds up, so that a short time never becomes zero.
absl::StatusOr<std::chrono::milliseconds> ParseMillis(const std::string& text);

}  // namespace pangolin
