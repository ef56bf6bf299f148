// The log on standard error, as text or JSON. Ordinary lines go through spdlog's own functions.
#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include <pangolin/health.h>
#include <spdlog/common.h>

namespace pangolin::server {

struct LogLine {
  spdlog::level::level_enum level = spdlog::level::info;
  std::string message;
  // Only JSON shows these, so they repeat what the message says.
  std::vector<std::pair<const char*, std::variant<std::string, uint64_t, bool>>> fields;
};

// Takes the values of --log-format and --log-level.
void StartLog(const std::string& format, const std::string& level);

void WriteLog(const LogLine& line);

LogLine FaultLine(const FaultEvent& event);

}  // namespace pangolin::server
