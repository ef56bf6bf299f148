#include "server/daemon/monitor/library_log.h"

#include <string>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <google/protobuf/stubs/logging.h>
#include <grpc/support/log.h>

#include "server/daemon/monitor/printable.h"

namespace pangolin::server {
namespace {

// The libraries' hooks carry no state.
Telemetry* library_telemetry = nullptr;

// Traces print whole buffers, so they are dropped. An error may quote a header too.
bool MayHoldToken(absl::string_view message) {
  const std::string lower = absl::AsciiStrToLower(message);
  return absl::StrContains(lower, "authorization") || absl::StrContains(lower, "bearer");
}

void OnGrpcMessage(gpr_log_func_args* entry) {
  if (entry->severity != GPR_LOG_SEVERITY_ERROR || MayHoldToken(entry->message)) return;
  const std::string message = absl::StrCat("gRPC: ", ToPrintable(entry->message));
  if (absl::StartsWith(entry->message, "assertion failed")) {
    // The process is about to abort, so this cannot wait in a queue.
    WriteLog({.level = spdlog::level::err,
              .message = absl::StrCat(message, " at ", entry->file, ":", entry->line)});
    WaitForLog();
  } else {
    library_telemetry->RecordLibraryMessage(spdlog::level::warn, message);
  }
}

void OnProtobufMessage(google::protobuf::LogLevel level, const char* /*file*/, int /*line*/,
                       const std::string& text) {
  const std::string message = absl::StrCat("protobuf: ", ToPrintable(text));
  if (level == google::protobuf::LOGLEVEL_FATAL) {
    WriteLog({.level = spdlog::level::err, .message = message});
    WaitForLog();
  } else {
    library_telemetry->RecordLibraryMessage(spdlog::level::debug, message);
  }
}

}  // namespace

void CaptureLibraryLogs(Telemetry& telemetry) {
  library_telemetry = &telemetry;
  gpr_set_log_function(OnGrpcMessage);
  google::protobuf::SetLogHandler(OnProtobufMessage);
}

}  // namespace pangolin::server
