#include "common/text_file.h"

#include <iconv.h>

#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <string_view>
#include <system_error>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/strip.h>

namespace pangolin {
namespace {

using std::string_view_literals::operator""sv;

// Keeps a wrong path, such as the pool's, from being read whole. It is several times a system's
// whole bundle of authorities.
constexpr size_t kMaxFileBytes = size_t{4} << 20;

absl::StatusOr<std::string> ReadBytes(const std::string& path, const std::string& name) {
  const auto cannot_read = [&] {
    return absl::UnavailableError(
        absl::StrCat("cannot read ", name, ": ", std::generic_category().message(errno)));
  };
  std::FILE* file = std::fopen(path.c_str(), "rbe");
  if (file == nullptr) return cannot_read();
  const absl::Cleanup close_file = [file] { (void)std::fclose(file); };
  std::string bytes;
  std::array<char, BUFSIZ> block{};
  while (bytes.size() <= kMaxFileBytes && std::feof(file) == 0 && std::ferror(file) == 0) {
    bytes.append(block.data(), std::fread(block.data(), 1, block.size(), file));
  }
  if (std::ferror(file) != 0) return cannot_read();
  if (bytes.size() > kMaxFileBytes) {
    return absl::InvalidArgumentError(absl::StrCat(name, " is too large: the limit is 4 MiB"));
  }
  return bytes;
}

// Null for an 8-bit encoding. With no mark, the zeros of the first character tell: each of these
// files begins with ASCII.
const char* WideEncodingOf(std::string_view bytes) {
  if (bytes.size() < 2) return nullptr;
  if (bytes.starts_with("\0\0"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xFE\xFF") || bytes[0] == '\0') return "UTF-16BE";
  if (!bytes.starts_with("\xFF\xFE") && bytes[1] != '\0') return nullptr;
  return bytes.substr(2).starts_with("\0\0"sv) ? "UTF-32LE" : "UTF-16LE";
}

bool ConvertToUtf8(const char* encoding, std::string& text) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) return false;
  const absl::Cleanup close_converter = [converter] { iconv_close(converter); };
  std::string converted(2 * text.size(), '\0');
  char* from = text.data();
  char* to = converted.data();
  size_t from_left = text.size();
  size_t to_left = converted.size();
  if (iconv(converter, &from, &from_left, &to, &to_left) == static_cast<size_t>(-1)) return false;
  text = converted.substr(0, converted.size() - to_left);
  return true;
}

}  // namespace

absl::StatusOr<std::string> ReadTextFile(const std::string& path) {
  return ReadTextFile(path, path);
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path, const std::string& name) {
  absl::StatusOr<std::string> bytes = ReadBytes(path, name);
  if (!bytes.ok()) return bytes;
  std::string& text = *bytes;
  const char* encoding = WideEncodingOf(text);
  if (encoding != nullptr && !ConvertToUtf8(encoding, text)) {
    return absl::InvalidArgumentError(
        absl::StrCat(name, " begins like ", encoding,
                     ", but is cut short or mixes encodings; save it as UTF-8"));
  }
  if (absl::StrContains(text, '\0')) {
    return absl::InvalidArgumentError(
        absl::StrCat(name, " is not text, or mixes encodings: it has a zero byte"));
  }
  // Joining files leaves marks in the middle, and DOS tools end a file with Ctrl-Z.
  return absl::StrReplaceAll(
      absl::StripSuffix(text, "\x1A"),
      {{"\xEF\xBB\xBF", ""}, {"\r\r\n", "\n"}, {"\r\n", "\n"}, {"\r", "\n"}});
}

}  // namespace pangolin
