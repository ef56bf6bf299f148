#include "server/daemon/monitor/log.h"

#include <memory>

#include <absl/strings/escaping.h>
#include <absl/time/time.h>
#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>
#include <nlohmann/json.hpp>

#include "server/common/describe.h"

namespace pangolin::server {
namespace {

// spdlog has no fields, but it formats a line on the thread that logs it.
thread_local const LogLine* line_being_written = nullptr;

class JsonFormatter final : public spdlog::formatter {
 public:
  void format(const spdlog::details::log_msg& entry, spdlog::memory_buf_t& out) override {
    nlohmann::ordered_json object = {
        {"time", absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::FromChrono(entry.time),
                                  absl::UTCTimeZone())},
        {"level", spdlog::level::to_string_view(entry.level).data()},
        {"message", std::string(entry.payload.data(), entry.payload.size())}};
    if (line_being_written != nullptr) {
      for (const auto& field : line_being_written->fields) {
        std::visit([&](const auto& value) { object[field.first] = value; }, field.second);
      }
    }
    // A path need not be UTF-8.
    out.append(
        object.dump(-1, ' ', /*ensure_ascii=*/true, nlohmann::json::error_handler_t::replace));
    out.push_back('\n');
  }

  [[nodiscard]] std::unique_ptr<formatter> clone() const override {
    return std::make_unique<JsonFormatter>();
  }
};

}  // namespace

void StartLog(const std::string& format, const std::string& level) {
  spdlog::set_default_logger(spdlog::stderr_color_mt("pangolind"));
  spdlog::set_level(spdlog::level::from_str(level));
  if (format == "json") {
    spdlog::set_formatter(std::make_unique<JsonFormatter>());
  } else {
    spdlog::set_pattern("%Y-%m-%dT%H:%M:%S.%e%z %^%l%$ %v");
  }
}

void WriteLog(const LogLine& line) {
  line_being_written = &line;
  spdlog::log(line.level, "{}", line.message);
  line_being_written = nullptr;
}

LogLine FaultLine(const FaultEvent& event) {
  LogLine line{.level = event.repaired ? spdlog::level::warn : spdlog::level::err,
               .message = DescribeFault(event),
               .fields = {{"event", "fault"},
                          {"kind", DescribeFaultKind(event.kind)},
                          {"region", DescribeRegion(event.region)},
                          {"offset", event.offset},
                          {"length_bytes", event.length_bytes},
                          {"repaired", event.repaired},
                          {"repair_micros", event.repair_micros}}};
  if (!event.key.empty()) line.fields.emplace_back("key", absl::CHexEscape(event.key));
  return line;
}

}  // namespace pangolin::server
