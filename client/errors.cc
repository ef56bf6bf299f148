#include "client/errors.h"

#include <string>

#include <absl/strings/cord.h>
#include <absl/strings/str_format.h>

namespace pangolin::client {
namespace {

constexpr absl::string_view kUnreachableMark = "pangolin.client/unreachable";

absl::Status MarkUnreachable(absl::Status status) {
  status.SetPayload(kUnreachableMark, absl::Cord());
  return status;
}

}  // namespace

absl::Status ConnectionError(std::string_view message) {
  return MarkUnreachable(absl::UnavailableError(std::string(message)));
}

absl::Status TimeoutError(std::string_view address) {
  return MarkUnreachable(
      absl::DeadlineExceededError(absl::StrFormat("no answer from %s in time", address)));
}

bool IsUnreachable(const absl::Status& status) {
  return status.GetPayload(kUnreachableMark).has_value();
}

absl::Status WithRemark(const absl::Status& status, std::string_view remark) {
  const absl::Status longer(status.code(), absl::StrFormat("%s; %s", status.message(), remark));
  return IsUnreachable(status) ? MarkUnreachable(longer) : longer;
}

absl::Status ServerError(int code, std::string_view message) {
  // Abseil numbers its codes as gRPC does.
  const bool known = code > 0 && code <= static_cast<int>(absl::StatusCode::kUnauthenticated);
  return {known ? static_cast<absl::StatusCode>(code) : absl::StatusCode::kUnknown,
          std::string(message)};
}

absl::Status RpcError(int code, std::string_view message, std::string_view address) {
  absl::Status status = ServerError(code, message);
  if (absl::IsDeadlineExceeded(status)) return TimeoutError(address);
  // A server that stops cancels the calls that it has not finished.
  if (!absl::IsUnavailable(status) && !absl::IsCancelled(status)) return status;
  // gRPC puts a trail of its own layers before the system's reason.
  const size_t last_colon = message.rfind(": ");
  if (message.starts_with("failed to connect") && last_colon != std::string_view::npos) {
    message.remove_prefix(last_colon + 2);
  }
  return ConnectionError(absl::StrFormat("server %s is unavailable: %s", address, message));
}

}  // namespace pangolin::client
