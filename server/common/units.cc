#include "server/common/units.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>
#include <CLI/Error.hpp>
#include <CLI/Validators.hpp>

namespace pangolin::server {
namespace {

constexpr absl::string_view kNumberCharacters = "0123456789.,";
constexpr absl::Duration kMaxDuration = absl::Hours(24 * 366);

struct TimeUnit {
  const char* names;
  absl::Duration length;
};

constexpr std::array kTimeUnits = {
    TimeUnit{"ms msec millisecond milliseconds", absl::Milliseconds(1)},
    TimeUnit{"s sec secs second seconds", absl::Seconds(1)},
    TimeUnit{"m min mins minute minutes", absl::Minutes(1)},
    TimeUnit{"h hr hrs hour hours", absl::Hours(1)},
    TimeUnit{"d day days", absl::Hours(24)},
    TimeUnit{"w week weeks", absl::Hours(24 * 7)}};

absl::string_view TakePrefix(absl::string_view& text, size_t length) {
  const absl::string_view prefix = text.substr(0, length);
  text = absl::StripLeadingAsciiWhitespace(text.substr(prefix.size()));
  return prefix;
}

// CLI11 throws for some mistakes and returns a message for others, and it wraps a negative number.
std::optional<uint64_t> WholeBytes(std::string text) {
  if (absl::StrContains(text, '-')) return std::nullopt;
  try {
    if (!CLI::AsSizeValue(/*kb_is_1000=*/true)(text).empty()) return std::nullopt;
  } catch (const CLI::ValidationError&) {
    return std::nullopt;
  }
  uint64_t bytes = 0;
  return absl::SimpleAtoi(text, &bytes) ? std::optional(bytes) : std::nullopt;
}

std::optional<absl::Duration> LengthOfUnit(absl::string_view name) {
  const std::string lower = absl::AsciiStrToLower(name);
  for (const TimeUnit& unit : kTimeUnits) {
    for (const absl::string_view known : absl::StrSplit(unit.names, ' ')) {
      if (known == lower) return unit.length;
    }
  }
  return std::nullopt;
}

// The spellings that Abseil does not take: spaces, capitals, words, days and weeks.
absl::StatusOr<absl::Duration> SumOfParts(absl::string_view text) {
  absl::Duration sum;
  do {
    const absl::string_view number = TakePrefix(text, text.find_first_not_of(kNumberCharacters));
    const absl::string_view unit = TakePrefix(text, text.find_first_of("0123456789 "));
    double count = 0;
    if (!absl::SimpleAtod(number, &count)) {
      return absl::InvalidArgumentError(absl::StrContains(number, ',')
                                            ? "a comma may mark thousands or a fraction"
                                            : "it needs a number that is not negative");
    }
    if (unit.empty()) return absl::InvalidArgumentError("it has no unit");
    if (unit == "M") return absl::InvalidArgumentError("M may mean minutes or months");
    const std::optional<absl::Duration> length = LengthOfUnit(unit);
    if (!length) return absl::InvalidArgumentError(absl::StrCat("'", unit, "' is no unit of time"));
    sum += *length * count;
  } while (!text.empty());
  return sum;
}

}  // namespace

absl::StatusOr<uint64_t> ParseBytes(const std::string& text) {
  if (const std::optional<uint64_t> bytes = WholeBytes(text)) return *bytes;

  absl::string_view unit = absl::StripAsciiWhitespace(text);
  const absl::string_view number = TakePrefix(unit, unit.find_first_not_of(kNumberCharacters));
  const size_t point = number.find('.');
  if (absl::StrContains(number, ',') ||
      (point != absl::string_view::npos && number.size() - point == sizeof "000")) {
    return absl::InvalidArgumentError(
        absl::StrCat("'", text, "' is not a size: its separator may mark thousands or a fraction; ",
                     "write it like 1500MiB or 1.5GiB"));
  }
  const std::optional<uint64_t> unit_bytes = WholeBytes(absl::StrCat("1", unit));
  double count = 0;
  if (point != absl::string_view::npos && unit_bytes > 1 && absl::SimpleAtod(number, &count)) {
    const double bytes = std::round(count * static_cast<double>(*unit_bytes));
    if (bytes < 0x1p64) return static_cast<uint64_t>(bytes);
  }
  return absl::InvalidArgumentError(
      absl::StrCat("'", text, "' is not a size: give a whole number of bytes, or a number with a ",
                   "unit, such as 128MiB or 4GiB"));
}

absl::StatusOr<absl::Duration> ParseDuration(const std::string& text) {
  absl::StatusOr<absl::Duration> duration = absl::ZeroDuration();
  const absl::string_view trimmed = absl::StripAsciiWhitespace(text);
  if (!absl::ParseDuration(trimmed, &*duration) || *duration < absl::ZeroDuration()) {
    duration = SumOfParts(trimmed);
  }
  if (duration.ok() && *duration <= kMaxDuration) return duration;
  return absl::InvalidArgumentError(
      absl::StrCat("'", text, "' is not a duration: ",
                   duration.ok() ? "it is more than a year" : duration.status().message(),
                   "; write it like 90s, 30m, 24h or 7d"));
}

}  // namespace pangolin::server
