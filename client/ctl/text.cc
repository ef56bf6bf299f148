#include "client/ctl/text.h"

#include <algorithm>
#include <charconv>
#include <cwchar>
#include <cwctype>

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_replace.h>
#include <absl/time/time.h>

namespace pangolin::ctl {
namespace {

// The C library calls these printable, but they are invisible or turn the line around.
bool IsInvisible(wchar_t c) {
  return (c >= 0x200b && c <= 0x200f && c != 0x200c && c != 0x200d) ||
         (c >= 0x202a && c <= 0x202e) || (c >= 0x2060 && c <= 0x2069) || c == 0xfeff;
}

constexpr std::string_view kEscapeLetters = "\\tnr";
constexpr std::string_view kEscapedBytes = "\\\t\n\r";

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

absl::StatusOr<std::string> Unescape(std::string_view text) {
  size_t at = std::min(text.find('\\'), text.size());
  std::string bytes(text);
  char* out = &bytes[at];
  while (at < text.size()) {
    uint8_t byte = 0;
    const std::string_view escape = text.substr(at + 1, 3);
    if (text[at] != '\\') {
      *out++ = text[at++];
    } else if (escape.size() == 3 && escape[0] == 'x' &&
               std::from_chars(&escape[1], escape.end(), byte, 16).ptr == escape.end()) {
      *out++ = static_cast<char>(byte);
      at += 4;
    } else if (const size_t letter = kEscapeLetters.find(escape.empty() ? '\0' : escape[0]);
               letter != std::string_view::npos) {
      *out++ = kEscapedBytes[letter];
      at += 2;
    } else {
      return absl::InvalidArgumentError(
          "a backslash is followed by none of t, n, r, x and two digits, and another backslash");
    }
  }
  bytes.resize(out - bytes.data());
  return bytes;
}

std::string Display(std::string_view bytes, bool hex) {
  return hex ? absl::BytesToHexString({bytes.data(), bytes.size()}) : Escape(bytes);
}

std::string FormatMicros(uint64_t micros) {
  return absl::FormatDuration(absl::Microseconds(micros));
}

std::string FormatCount(uint64_t count, std::string_view noun) {
  return absl::StrFormat("%d %s%s", count, noun, count == 1 ? "" : "s");
}

std::string Field(std::string_view label, const std::string& text) {
  return absl::StrFormat("%10s: %s\n", label,
                         absl::StrReplaceAll(text, {{"\n", "\n            "}}));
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

}  // namespace pangolin::ctl
