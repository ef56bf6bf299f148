#include "client/ctl/text.h"

#include <algorithm>
#include <array>
#include <cwchar>
#include <cwctype>
#include <limits>

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_format.h>
#include <absl/time/time.h>

namespace pangolin::ctl {
namespace {

constexpr std::array<const char*, 5> kSizeUnits = {"B", "KiB", "MiB", "GiB", "TiB"};

// The C library calls these printable, but they are invisible or turn the line around.
bool IsInvisible(wchar_t c) {
  return (c >= 0x200b && c <= 0x200f && c != 0x200c && c != 0x200d) ||
         (c >= 0x202a && c <= 0x202e) || (c >= 0x2060 && c <= 0x2069) || c == 0xfeff;
}

// The length of the printable character that `bytes` starts with, or 0.
size_t PrintableLength(std::string_view bytes) {
  const auto first = static_cast<unsigned char>(bytes.front());
  if (absl::ascii_isascii(first)) return absl::ascii_isprint(first) ? 1 : 0;
  wchar_t c = 0;
  std::mbstate_t state{};
  // NOLINTNEXTLINE(concurrency-mt-unsafe): safe with a state of its own
  const size_t length = std::mbrtowc(&c, bytes.data(), bytes.size(), &state);
  return length <= bytes.size() && std::iswprint(c) != 0 && !IsInvisible(c) ? length : 0;
}

absl::Status NotA(const std::string& text, std::string_view what) {
  return absl::InvalidArgumentError(absl::StrFormat("'%s' is not %s", text, what));
}

}  // namespace

bool IsPlainText(std::string_view bytes) {
  while (!bytes.empty()) {
    const bool is_layout = bytes[0] == '\n' || bytes[0] == '\t' || bytes.starts_with("\r\n");
    const size_t length = is_layout ? 1 : PrintableLength(bytes);
    if (length == 0) return false;
    bytes.remove_prefix(length);
  }
  return true;
}

std::string Escape(std::string_view bytes) {
  std::string text;
  text.reserve(bytes.size());
  while (!bytes.empty()) {
    const size_t length = PrintableLength(bytes);
    if (bytes.front() == '\\') {
      text += "\\\\";
    } else if (bytes.front() == '\t') {
      text += "\\t";
    } else if (bytes.front() == '\n') {
      text += "\\n";
    } else if (length > 0) {
      text += bytes.substr(0, length);
    } else {
      text += "\\x" + absl::BytesToHexString({bytes.data(), 1});
    }
    bytes.remove_prefix(std::max<size_t>(length, 1));
  }
  return text;
}

std::string Display(std::string_view bytes, bool hex) {
  return hex ? absl::BytesToHexString({bytes.data(), bytes.size()}) : Escape(bytes);
}

std::string FormatBytes(uint64_t bytes) {
  auto amount = static_cast<double>(bytes);
  size_t unit = 0;
  for (; amount >= 1024 && unit + 1 < kSizeUnits.size(); ++unit) amount /= 1024;
  const bool whole = bytes % (uint64_t{1} << (10 * unit)) == 0;
  return absl::StrFormat("%.*f %s", whole ? 0 : 1, amount, kSizeUnits.at(unit));
}

std::string FormatMicros(uint64_t micros) {
  return absl::FormatDuration(absl::Microseconds(micros));
}

std::string FormatCount(uint64_t count, std::string_view noun) {
  return absl::StrFormat("%d %s%s", count, noun, count == 1 ? "" : "s");
}

absl::StatusOr<std::string> ParseHex(const std::string& text) {
  if (text.size() % 2 != 0 || !std::all_of(text.begin(), text.end(), absl::ascii_isxdigit)) {
    return NotA(text, "hexadecimal with two digits a byte");
  }
  return absl::HexStringToBytes(text);
}

absl::StatusOr<uint64_t> ParseNumber(const std::string& text) {
  uint64_t number = 0;
  if (text.starts_with("0x") ? absl::SimpleHexAtoi(text, &number)
                             : absl::SimpleAtoi(text, &number)) {
    return number;
  }
  return NotA(text, "a whole number from 0 to 2^64 - 1");
}

absl::StatusOr<uint64_t> ParseSize(const std::string& text) {
  size_t unit = kSizeUnits.size() - 1;
  while (unit > 0 && !absl::EndsWithIgnoreCase(text, kSizeUnits.at(unit))) --unit;
  const size_t shift = 10 * unit;
  const absl::StatusOr<uint64_t> number =
      ParseNumber(unit == 0 ? text : text.substr(0, text.size() - 3));
  if (!number.ok() || *number > std::numeric_limits<uint64_t>::max() >> shift) {
    return NotA(text, "a size such as 4096 or 64KiB");
  }
  return *number << shift;
}

absl::StatusOr<std::chrono::milliseconds> ParseDuration(const std::string& text) {
  // Abseil's largest unit is the hour.
  const size_t days_end = text.find('d');
  const bool has_days = days_end != std::string::npos;
  const std::string rest = has_days ? text.substr(days_end + 1) : text;
  absl::Duration days_as_hours;
  absl::Duration below_days;
  const bool valid =
      text.find('-') == std::string::npos &&
      (!has_days || absl::ParseDuration(text.substr(0, days_end) + "h", &days_as_hours)) &&
      ((has_days && rest.empty()) || absl::ParseDuration(rest, &below_days));
  if (!valid) return NotA(text, "a time with a unit, such as 500ms, 90s, 1h30m or 7d");
  return absl::ToChronoMilliseconds(
      absl::Ceil(days_as_hours * 24 + below_days, absl::Milliseconds(1)));
}

}  // namespace pangolin::ctl
