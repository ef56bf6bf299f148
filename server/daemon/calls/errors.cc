#include "server/daemon/calls/errors.h"

#include <string>

#include <absl/strings/str_cat.h>
#include <grpc/grpc.h>

#include "server/daemon/monitor/printable.h"
#include "server/daemon/net/client_name.h"

namespace pangolin::server {

grpc::StatusCode ToGrpcCode(absl::StatusCode code) {
  switch (code) {
    case absl::StatusCode::kOk:
      return grpc::StatusCode::OK;
    case absl::StatusCode::kInvalidArgument:
    case absl::StatusCode::kOutOfRange:
      return grpc::StatusCode::INVALID_ARGUMENT;
    case absl::StatusCode::kAborted:
      return grpc::StatusCode::ABORTED;
    case absl::StatusCode::kResourceExhausted:
      return grpc::StatusCode::RESOURCE_EXHAUSTED;
    case absl::StatusCode::kDataLoss:
      return grpc::StatusCode::DATA_LOSS;
    case absl::StatusCode::kUnavailable:
    case absl::StatusCode::kCancelled:  // work that is cut short because the daemon stops
      return grpc::StatusCode::UNAVAILABLE;
    case absl::StatusCode::kDeadlineExceeded:
      return grpc::StatusCode::DEADLINE_EXCEEDED;
    case absl::StatusCode::kNotFound:
      return grpc::StatusCode::NOT_FOUND;
    case absl::StatusCode::kFailedPrecondition:
      return grpc::StatusCode::FAILED_PRECONDITION;
    case absl::StatusCode::kUnauthenticated:
      return grpc::StatusCode::UNAUTHENTICATED;
    case absl::StatusCode::kPermissionDenied:
      return grpc::StatusCode::PERMISSION_DENIED;
    case absl::StatusCode::kUnimplemented:
      return grpc::StatusCode::UNIMPLEMENTED;
    default:
      return grpc::StatusCode::INTERNAL;
  }
}

grpc::Status ToGrpcStatus(const absl::Status& status) {
  if (status.ok()) return grpc::Status::OK;
  return {ToGrpcCode(status.code()), ToPrintable(status.message())};
}

grpc::Status ToWatchStatus(const absl::Status& status) {
  if (!absl::IsOutOfRange(status)) return ToGrpcStatus(status);
  return {grpc::StatusCode::OUT_OF_RANGE, ToPrintable(status.message())};
}

grpc::StatusCode CodeToCount(const absl::Status& status) {
  return absl::IsCancelled(status) ? grpc::CANCELLED : ToGrpcCode(status.code());
}

absl::Status AsServerFailure(const absl::Status& status) {
  const bool misleading = absl::IsPermissionDenied(status) || absl::IsUnimplemented(status);
  return misleading ? absl::FailedPreconditionError(status.message()) : status;
}

absl::Status StoppingError() { return absl::UnavailableError("the server is stopping"); }

absl::Status ClientLeftError() { return absl::CancelledError("the client has left"); }

absl::Status MalformedError() {
  return absl::InvalidArgumentError("the request is malformed: it is not a valid protobuf message");
}

absl::Status StalledError() {
  return absl::UnavailableError("the client left a response unread for the server's stall timeout");
}

absl::Status RefuseStream(Rpc rpc, const char* what, int64_t limit, ClientNamer client,
                          Telemetry& telemetry) {
  const std::string cause = absl::StrCat("too many ", what, " at once: the limit is ", limit);
  telemetry.Refuse(Refusal::kStreams, std::string(RuleOf(rpc).name()), cause, client);
  return absl::ResourceExhaustedError(cause);
}

absl::Status RefuseBytes(Rpc rpc, ClientNamer client, Telemetry& telemetry) {
  constexpr const char* kCause = "unread responses have reached the limit on bytes in flight";
  telemetry.Refuse(Refusal::kBytes, std::string(RuleOf(rpc).name()), kCause, client);
  return absl::ResourceExhaustedError(kCause);
}

void CutOffStalled(grpc::ServerContext& context, Rpc rpc, Telemetry& telemetry) {
  const std::string cause(StalledError().message());
  telemetry.Refuse(Refusal::kStalled, std::string(RuleOf(rpc).name()), cause,
                   [&] { return NameOfClient(context); });
  // TryCancel could not say why.
  grpc_call_cancel_with_status(context.c_call(), GRPC_STATUS_UNAVAILABLE, cause.c_str(), nullptr);
}

}  // namespace pangolin::server
