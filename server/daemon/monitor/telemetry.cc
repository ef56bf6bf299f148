#include "server/daemon/monitor/telemetry.h"

#include <string>

#include <absl/strings/str_cat.h>
#include <absl/time/time.h>

namespace pangolin::server {

void Telemetry::RecordFault(const FaultEvent& event) {
  (event.repaired ? repairs_ : losses_).Add([&] { return FaultLine(event); });
}

void Telemetry::Refuse(Refusal reason, absl::string_view what, absl::string_view cause,
                       ClientNamer client) {
  const auto index = static_cast<size_t>(reason);
  ++refusals.at(index);
  refusals_.Add([&] {
    const std::string name = client();
    return LogLine{
        .level = spdlog::level::warn,
        .message = absl::StrCat("refused ", what, ": ", cause, " (from ", name, ")"),
        .fields = {{"event", "refusal"}, {"reason", kRefusalNames.at(index)}, {"client", name}}};
  });
}

void Telemetry::RefuseCaller(Rpc rpc, const absl::Status& status, ClientNamer client) {
  Refuse(absl::IsUnauthenticated(status) ? Refusal::kToken : Refusal::kRole,
         std::string(RuleOf(rpc).name()), status.message(), client);
}

void Telemetry::RecordClockStep(int64_t step_millis) {
  clock_steps_.Add([&] {
    const absl::Duration step = absl::AbsDuration(absl::Milliseconds(step_millis));
    return LogLine{
        .level = spdlog::level::warn,
        .message = absl::StrCat("the clock has stepped ", step_millis < 0 ? "back" : "forward",
                                " by ", absl::FormatDuration(step)),
        .fields = {{"event", "clock_step"}, {"step_millis", step_millis}}};
  });
}

void Telemetry::RecordWriteWait(RequestClock::duration waited) {
  write_wait_ = waited;
  const bool stalled = writes_stalled();
  if (stalled == stalled_since_.has_value()) return;
  const RequestClock::time_point now = RequestClock::now();
  const RequestClock::time_point since = stalled_since_.value_or(now - waited);
  stalled_since_ = stalled ? std::optional(since) : std::nullopt;
  stalls_.Add([&] {
    const int64_t millis = absl::ToInt64Milliseconds(absl::FromChrono(now - since));
    const std::string time = absl::FormatDuration(absl::Milliseconds(millis));
    return LogLine{
        .level = stalled ? spdlog::level::warn : spdlog::level::info,
        .message = stalled ? absl::StrCat("writes are stalled: one has waited ", time,
                                          " for the pool, whose disk may be stuck or overloaded")
                           : absl::StrCat("writes go on again, after a stall of ", time),
        .fields = {{"event", "write_stall"}, {"ended", !stalled}, {"millis", millis}}};
  });
}

void Telemetry::RecordLibraryMessage(spdlog::level::level_enum level, absl::string_view message) {
  library_.Add([&] { return LogLine{.level = level, .message = std::string(message)}; });
}

void Telemetry::FlushLog(bool last) {
  for (LogQueue* queue : {&losses_, &repairs_, &refusals_, &clock_steps_, &stalls_, &library_}) {
    queue->Flush(last);
  }
  LogDroppedLines();
}

}  // namespace pangolin::server
