// Failures that the client raises itself, as opposed to answers from the server.
#pragma once

#include <string_view>

#include <absl/status/status.h>
#include <pangolin/client.h>

namespace pangolin::client {

// Remarks on a write that has failed.
inline constexpr std::string_view kNotSent = "the request was not sent";
inline constexpr std::string_view kOutcomeUnknown = "the write may or may not have been applied";

// kUnavailable: the connection could not be made, or was lost.
absl::Status ConnectionError(std::string_view message);

// kDeadlineExceeded.
absl::Status TimeoutError(std::string_view address);

// Tells the two above from the same codes in a server's answer, such as that of a read-only pool.
bool IsUnreachable(const absl::Status& status);

// `status` with `remark` added to its message.
absl::Status WithRemark(const absl::Status& status, std::string_view remark);
// `status` with `context` and a colon before its message.
absl::Status WithContext(std::string_view context, const absl::Status& status);

// The status for a gRPC code and message in a server's answer. Never OK.
absl::Status ServerError(int code, std::string_view message);

// The status for a gRPC call that failed as a whole.
absl::Status RpcError(int code, std::string_view message, const Options& options);

}  // namespace pangolin::client
