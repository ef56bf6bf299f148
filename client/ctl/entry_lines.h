// The two forms in which scan prints an entry, and import reads it back.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>
#include <pangolin/client.h>

namespace pangolin::ctl {

struct LineForm {
  bool json = false;
  bool hex = false;
  bool keys_only = false;
};

// With its newline.
std::string EntryLine(std::string key, client::Record record, const LineForm& form);

struct ParsedEntry {
  std::string key;
  std::string value;
  uint64_t expire_unix_millis = 0;
};

// EntryLine gives no such line.
bool IsBlankLine(std::string_view line);
// A line in the other form may begin with a brace too, but has a tab and is no JSON.
bool IsJsonLine(std::string_view line);
// JSON says for itself which fields are hexadecimal.
absl::StatusOr<ParsedEntry> ParseEntryLine(std::string_view line, const LineForm& form);

}  // namespace pangolin::ctl
