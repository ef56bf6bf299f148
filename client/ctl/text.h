// Between values and the words that people type and read.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>

#include "common/units.h"

namespace pangolin::ctl {

// Whether a terminal would show `bytes` as they are: printable in the locale, tabs and newlines.
bool IsPlainText(std::string_view bytes);
// One printable line that names the bytes exactly, using \\, \t, \n and \xNN.
std::string Escape(std::string_view bytes);
// Undoes that.
absl::StatusOr<std::string> Unescape(std::string_view text);
// Hexadecimal if asked for, else escaped.
std::string Display(std::string_view bytes, bool hex);

std::string FormatMicros(uint64_t micros);
// "1 key", "2 keys".
std::string FormatCount(uint64_t count, std::string_view noun);
// A labelled line of a report. Further lines of `text` are indented to match.
std::string Field(std::string_view label, const std::string& text);

// These fail with kInvalidArgument.
absl::StatusOr<std::string> ParseHex(const std::string& text);
// Decimal, or hexadecimal after 0x.
absl::StatusOr<uint64_t> ParseNumber(const std::string& text);

}  // namespace pangolin::ctl
