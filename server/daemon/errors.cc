#include "server/daemon/errors.h"

#include <absl/strings/ascii.h>

namespace pangolin::server {
namespace {

constexpr size_t kMaxErrorMessageBytes = 1024;

grpc::StatusCode ToGrpcCode(absl::StatusCode code) {
  switch (code) {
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
    case absl::StatusCode::kNotFound:
      return grpc::StatusCode::NOT_FOUND;
    case absl::StatusCode::kFailedPrecondition:
      return grpc::StatusCode::FAILED_PRECONDITION;
    default:
      return grpc::StatusCode::INTERNAL;
  }
}

}  // namespace

std::string ToPrintable(absl::string_view text) {
  std::string printable(text.substr(0, kMaxErrorMessageBytes));
  for (char& byte : printable) {
    if (!absl::ascii_isprint(static_cast<unsigned char>(byte))) byte = '?';
  }
  return printable;
}

grpc::Status ToGrpcStatus(const absl::Status& status) {
  if (status.ok()) return grpc::Status::OK;
  return {ToGrpcCode(status.code()), ToPrintable(status.message())};
}

absl::Status StoppingError() { return absl::UnavailableError("the server is stopping"); }

}  // namespace pangolin::server
