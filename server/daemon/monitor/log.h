// The log on standard error, as text or JSON. Ordinary lines go through spdlog's own functions.
// Nothing here waits for the log's reader, unless it says so.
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
  std::vector<std::pair<const char*, std::variant<std::string, uint64_t, int64_t, bool>>> fields;
};

// Takes the values of --log-format and --log-level.
void StartLog(const std::string& format, const std::string& level);

void WriteLog(const LogLine& line);
// Gives the reader a second to take what has been logged.
void WaitForLog();
// Logs an error, after which no line is written, and waits as above. It allocates nothing.
void WriteLastWords(const char* message);

// Lines that the reader was too slow for, or that could not be written.
uint64_t DroppedLogLines();
// Says how many more those are, once lines get through again.
void LogDroppedLines();

LogLine FaultLine(const FaultEvent& event);

}  // namespace pangolin::server
