#include "server/daemon/monitor/log.h"

#include <algorithm>
#include <array>
#include <cstdio>
#include <ctime>
#include <memory>
#include <mutex>

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>
#include <absl/time/time.h>
#include <spdlog/details/os.h>
#include <spdlog/sinks/base_sink.h>
#include <spdlog/spdlog.h>
#include <nlohmann/json.hpp>

#include "server/common/describe.h"
#include "server/daemon/monitor/log_writer.h"

namespace pangolin::server {
namespace {

// Set by StartLog.
LogWriter* log_writer = nullptr;
bool log_is_json = false;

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

class WriterSink final : public spdlog::sinks::base_sink<std::mutex> {
 private:
  void sink_it_(const spdlog::details::log_msg& entry) override {
    spdlog::memory_buf_t formatted;
    formatter_->format(entry, formatted);
    std::string line(formatted.data(), formatted.size());
    if (coloured_ && entry.level >= spdlog::level::warn &&
        entry.color_range_end > entry.color_range_start) {
      line.insert(entry.color_range_end, "\033[m");
      line.insert(entry.color_range_start,
                  entry.level == spdlog::level::warn ? "\033[1;33m" : "\033[1;31m");
    }
    log_writer->Add(line);
  }
  void flush_() override {}

  const bool coloured_ =
      spdlog::details::os::in_terminal(stderr) && spdlog::details::os::is_color_terminal();
};

}  // namespace

void StartLog(const std::string& format, const std::string& level) {
  tzset();  // reads its file now, and not in WriteLastWords
  log_writer = new LogWriter;
  log_is_json = format == "json";
  spdlog::set_default_logger(
      std::make_shared<spdlog::logger>("pangolind", std::make_shared<WriterSink>()));
  spdlog::set_level(spdlog::level::from_str(level));
  if (log_is_json) {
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

void WaitForLog() { log_writer->Flush(); }

// The formatters allocate, so this repeats their two forms.
void WriteLastWords(const char* message) {
  timespec now{};
  (void)clock_gettime(CLOCK_REALTIME, &now);
  std::tm parts{};
  (void)(log_is_json ? gmtime_r(&now.tv_sec, &parts) : localtime_r(&now.tv_sec, &parts));
  std::array<char, 32> time{};
  (void)std::strftime(time.data(), time.size(), "%Y-%m-%dT%H:%M:%S", &parts);
  const auto millis = static_cast<int>(now.tv_nsec / 1'000'000);
  const auto offset_minutes = static_cast<int>(parts.tm_gmtoff / 60);

  std::array<char, 256> words{};
  (void)std::snprintf(words.data(), words.size(), "%s", message);
  std::ranges::replace_if(
      words, [](char c) { return c != 0 && (c < ' ' || c > '~' || c == '"' || c == '\\'); }, '?');
  std::array<char, 512> line{};
  if (log_is_json) {
    (void)std::snprintf(line.data(), line.size(),
                        "{\"time\":\"%s.%03dZ\",\"level\":\"error\",\"message\":\"%s\"}\n",
                        time.data(), millis, words.data());
  } else {
    (void)std::snprintf(line.data(), line.size(), "%s.%03d%c%02d:%02d error %s\n", time.data(),
                        millis, offset_minutes < 0 ? '-' : '+', std::abs(offset_minutes) / 60,
                        std::abs(offset_minutes) % 60, words.data());
  }
  log_writer->AddLast(line.data());
  log_writer->Flush();
}

uint64_t DroppedLogLines() { return log_writer->dropped(); }

void LogDroppedLines() {
  const uint64_t count = log_writer->TakeUnreported();
  if (count == 0) return;
  WriteLog({.level = spdlog::level::err,
            .message = absl::StrCat(count, " lines were dropped: the log did not take them"),
            .fields = {{"event", "left_out"}, {"count", count}}});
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
