#include "server/daemon/monitor/telemetry.h"

#include <string>

#include <absl/strings/str_cat.h>

namespace pangolin::server {

void Telemetry::RecordFault(const FaultEvent& event) {
  (event.repaired ? repairs_ : losses_).Add([&] { return FaultLine(event); });
}

void Telemetry::Refuse(Refusal reason, absl::string_view what, absl::string_view cause) {
  const auto index = static_cast<size_t>(reason);
  ++refusals.at(index);
  refusals_.Add([&] {
    return LogLine{.level = spdlog::level::warn,
                   .message = absl::StrCat("refused ", what, ": ", cause),
                   .fields = {{"event", "refusal"}, {"reason", kRefusalNames.at(index)}}};
  });
}

void Telemetry::RefuseCaller(Rpc rpc, const absl::Status& status) {
  Refuse(absl::IsUnauthenticated(status) ? Refusal::kToken : Refusal::kRole,
         std::string(RuleOf(rpc).name()), status.message());
}

void Telemetry::RecordLibraryMessage(spdlog::level::level_enum level, absl::string_view message) {
  library_.Add([&] { return LogLine{.level = level, .message = std::string(message)}; });
}

void Telemetry::FlushLog(bool last) {
  for (LogQueue* queue : {&losses_, &repairs_, &refusals_, &library_}) queue->Flush(last);
}

}  // namespace pangolin::server
