// The one table from engine errors to what a client sees.
#pragma once

#include <string>

#include <absl/status/status.h>
#include <absl/strings/string_view.h>
#include <grpcpp/support/status.h>

namespace pangolin::server {

// Cuts text to fit a stock client's 8 KiB of metadata, and keeps only printable ASCII: a string
// field that is not UTF-8 makes a client reject the whole response.
std::string ToPrintable(absl::string_view text);

grpc::Status ToGrpcStatus(const absl::Status& status);

// What a call gets once the daemon has been told to stop.
absl::Status StoppingError();

}  // namespace pangolin::server
