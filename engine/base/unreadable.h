// The error for bytes that the device does not give back now, and may later.
#pragma once

#include <absl/status/status.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

namespace pangolin {

inline constexpr absl::string_view kUnreadablePrefix = "the device does not give back ";

// A kUnavailable that has changed nothing, and leaves the pool writable. Nothing may be freed,
// cleared or rebuilt on the strength of it, as it may be after kDataLoss.
inline absl::Status UnreadableError(absl::string_view what) {
  return absl::UnavailableError(absl::StrCat(kUnreadablePrefix, what));
}

inline bool IsUnreadable(const absl::Status& status) {
  return absl::IsUnavailable(status) && absl::StartsWith(status.message(), kUnreadablePrefix);
}

}  // namespace pangolin
