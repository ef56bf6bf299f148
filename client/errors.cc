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

absl::Status Reworded(const absl::Status& status, const std::string& message) {
  const absl::Status other(status.code(), message);
  return IsUnreachable(status) ? MarkUnreachable(other) : other;
}

// A peer that dislikes a handshake often just hangs up, so some of this can only list the causes.
std::string_view TlsAdvice(std::string_view reason, const Options& options) {
  const auto says = [reason](std::string_view words) {
    return reason.find(words) != std::string_view::npos;
  };
  const bool hung_up = says("Socket closed") || says("reset by peer") || says("Broken pipe");
  if (!options.tls) return hung_up ? "; if it serves TLS, connect with TLS" : "";
  if (says("not in peer certificate")) return "; set the TLS server name to one that is";
  if (says("verify failed")) return "; give the CA that signed it, and check that it is in date";
  if (says("wrong version number")) return "; this port does not serve TLS, so connect without";
  if (!hung_up && !says("andshake") && !says("alert")) return "";
  return options.tls->cert_pem.empty()
             ? "; check that it serves TLS, and whether it needs a client certificate"
             : "; check that it serves TLS, and trusts the client certificate's CA";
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
  return Reworded(status, absl::StrFormat("%s; %s", status.message(), remark));
}

absl::Status WithContext(std::string_view context, const absl::Status& status) {
  return Reworded(status, absl::StrFormat("%s: %s", context, status.message()));
}

absl::Status ServerError(int code, std::string_view message) {
  // Abseil numbers its codes as gRPC does.
  const bool known = code > 0 && code <= static_cast<int>(absl::StatusCode::kUnauthenticated);
  return {known ? static_cast<absl::StatusCode>(code) : absl::StatusCode::kUnknown,
          std::string(message)};
}

absl::Status RpcError(int code, std::string_view message, const Options& options) {
  const std::string& address = options.address;
  absl::Status status = ServerError(code, message);
  if (absl::IsDeadlineExceeded(status)) return TimeoutError(address);
  // An overloaded server resets calls, writes that it has applied among them. gRPC's code for that
  // would promise that nothing was written.
  if (absl::IsResourceExhausted(status) && message.find("RST_STREAM") != std::string_view::npos) {
    return ConnectionError(
        absl::StrFormat("server %s is overloaded, and dropped the call: %s", address, message));
  }
  // A server that stops cancels the calls that it has not finished.
  if (!absl::IsUnavailable(status) && !absl::IsCancelled(status)) return status;
  // gRPC puts a trail of its own layers before the system's reason.
  const size_t last_colon = message.rfind(": ");
  const bool connecting = message.starts_with("failed to connect");
  if (connecting && last_colon != std::string_view::npos) {
    message.remove_prefix(last_colon + 2);
  }
  return ConnectionError(absl::StrFormat("server %s is unavailable: %s%s", address, message,
                                         connecting ? TlsAdvice(message, options) : ""));
}

}  // namespace pangolin::client
