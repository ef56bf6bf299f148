#include "common/units.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <optional>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <CLI/Error.hpp>
#include <CLI/Validators.hpp>

namespace pangolin {
namespace {

constexpr absl::string_view kNumberCharacters = "0123456789.,";
constexpr absl::string_view kHexDigits = "0123456789abcdefABCDEF";
constexpr absl::Duration kMaxDuration = absl::Hours(24 * 366);

struct TimeUnit {
  const char* names;
  absl::Duration length;
};

constexpr std::array kTimeUnits = {
    TimeUnit{"ns", absl::Nanoseconds(1)},
    TimeUnit{"us", absl::Microseconds(1)},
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

// CLI11 knows the units. It gets no number, since it takes -1 for a huge one and 010 for eight. It
// throws for some mistakes and returns a message for others.
std::optional<uint64_t> BytesOfUnit(absl::string_view name) {
  if (!std::ranges::all_of(name, absl::ascii_isalpha)) return std::nullopt;
  std::string text = absl::StrCat("1", name);
  try {
    if (!CLI::AsSizeValue(/*kb_is_1000=*/true)(text).empty()) return std::nullopt;
  } catch (const CLI::ValidationError&) {
    return std::nullopt;
  }
  uint64_t bytes = 0;
  return absl::SimpleAtoi(text, &bytes) ? std::optional(bytes) : std::nullopt;
}

std::optional<uint64_t> Multiply(absl::string_view number, bool is_hex, uint64_t unit_bytes) {
  uint64_t whole = 0;
  if (is_hex ? absl::SimpleHexAtoi(number, &whole) : absl::SimpleAtoi(number, &whole)) {
    if (whole > std::numeric_limits<uint64_t>::max() / unit_bytes) return std::nullopt;
    return whole * unit_bytes;
  }
  double count = 0;
  if (is_hex || unit_bytes == 1 || !absl::SimpleAtod(number, &count)) return std::nullopt;
  const double bytes = std::round(count * static_cast<double>(unit_bytes));
  if (bytes >= 0x1p64) return std::nullopt;
  return static_cast<uint64_t>(bytes);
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
                                            : "it needs a number that is not negative, and a unit");
    }
    if (unit.empty()) return absl::InvalidArgumentError("it has no unit");
    if (unit == "M") return absl::InvalidArgumentError("M may mean minutes or months");
    const std::optional<absl::Duration> length = LengthOfUnit(unit);
    if (!length) return absl::InvalidArgumentError(absl::StrCat("'", unit, "' is no unit of time"));
    sum += *length * count;
  } while (!text.empty());
  return sum;
}

absl::Status NotADuration(const std::string& text, absl::string_view why) {
  return absl::InvalidArgumentError(
      absl::StrCat("'", text, "' is not a duration: ", why, "; write it like 90s, 30m, 24h or 7d"));
}

absl::StatusOr<absl::Duration> ParseAnyDuration(const std::string& text) {
  const absl::string_view trimmed = absl::StripAsciiWhitespace(text);
  absl::Duration duration;
  if (absl::ParseDuration(trimmed, &duration) && duration >= absl::ZeroDuration()) return duration;
  absl::StatusOr<absl::Duration> sum = SumOfParts(absl::StripPrefix(trimmed, "+"));
  if (!sum.ok()) return NotADuration(text, sum.status().message());
  return sum;
}

}  // namespace

absl::StatusOr<uint64_t> ParseBytes(const std::string& text) {
  absl::string_view unit = absl::StripPrefix(absl::StripAsciiWhitespace(text), "+");
  const bool is_hex = absl::ConsumePrefix(&unit, "0x") || absl::ConsumePrefix(&unit, "0X");
  const absl::string_view number =
      TakePrefix(unit, unit.find_first_not_of(is_hex ? kHexDigits : kNumberCharacters));
  const size_t point = number.find('.');
  if (absl::StrContains(number, ',') ||
      (point != absl::string_view::npos && number.size() - point == sizeof "000")) {
    return absl::InvalidArgumentError(
        absl::StrCat("'", text, "' is not a size: its separator may mark thousands or a fraction; ",
                     "write it like 1500MiB or 1.5GiB"));
  }
  if (const std::optional<uint64_t> unit_bytes = BytesOfUnit(unit)) {
    if (const std::optional<uint64_t> bytes = Multiply(number, is_hex, *unit_bytes)) return *bytes;
  }
  return absl::InvalidArgumentError(
      absl::StrCat("'", text, "' is not a size: give a whole number of bytes, or a number with a ",
                   "unit, such as 128MiB or 4GiB"));
}

std::string FormatBytes(uint64_t bytes) {
  constexpr std::array kUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  auto amount = static_cast<double>(bytes);
  size_t unit = 0;
  for (; amount >= 1024; ++unit) amount /= 1024;
  const bool whole = bytes % (uint64_t{1} << (10 * unit)) == 0;
  return absl::StrFormat("%.*f %s", whole ? 0 : 1, amount, kUnits.at(unit));
}

absl::StatusOr<absl::Duration> ParseDuration(const std::string& text) {
  absl::StatusOr<absl::Duration> duration = ParseAnyDuration(text);
  if (duration.ok() && *duration > kMaxDuration)
    return NotADuration(text, "it is more than a year");
  return duration;
}

absl::StatusOr<std::chrono::milliseconds> ParseMillis(const std::string& text) {
  const absl::StatusOr<absl::Duration> duration = ParseAnyDuration(text);
  if (!duration.ok()) return duration.status();
  return absl::ToChronoMilliseconds(absl::Ceil(*duration, absl::Milliseconds(1)));
}

}  // namespace pangolin
