#include "client/ctl/text_file.h"

#include <fcntl.h>
#include <iconv.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_replace.h>

#include "client/ctl/console.h"

namespace pangolin::ctl {
namespace {

// Several times a system's whole bundle of authorities.
constexpr size_t kMaxTextBytes = size_t{4} << 20;

// Null for UTF-8 and the code pages, which agree on all that a token or PEM can hold.
const char* WideEncodingOf(std::string_view bytes) {
  using std::string_view_literals::operator""sv;
  if (bytes.starts_with("\xff\xfe\0\0"sv) || bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32";
  if (bytes.starts_with("\xff\xfe") || bytes.starts_with("\xfe\xff")) return "UTF-16";
  // With no mark, the zero half of the first character shows the order.
  if (bytes.size() >= 2 && bytes[1] == '\0') return "UTF-16LE";
  return bytes.starts_with('\0') ? "UTF-16BE" : nullptr;
}

bool ConvertToUtf8(const char* encoding, std::string& text) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) return false;
  const absl::Cleanup closer = [converter] { iconv_close(converter); };
  std::string converted(2 * text.size(), '\0');
  char* from = text.data();
  char* to = converted.data();
  size_t unread = text.size();
  size_t room = converted.size();
  if (iconv(converter, &from, &unread, &to, &room) != 0) return false;
  text = converted.substr(0, converted.size() - room);
  return true;
}

}  // namespace

absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::string_view name) {
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (file < 0) return SystemError("open", name, errno);
  const absl::Cleanup closer = [file] { close(file); };
  absl::StatusOr<std::string> text = ReadPast(file, name, kMaxTextBytes);
  if (!text.ok()) return text;
  if (text->size() > kMaxTextBytes) {
    return absl::InvalidArgumentError(absl::StrFormat("%s is too large: over 4 MiB", name));
  }
  const char* encoding = WideEncodingOf(*text);
  if (encoding != nullptr && !ConvertToUtf8(encoding, *text)) {
    return absl::InvalidArgumentError(
        absl::StrFormat("%s begins as %s but is not; save it as UTF-8", name, encoding));
  }
  // Files that were joined have a mark at each seam.
  return absl::StrReplaceAll(*text, {{"\xef\xbb\xbf", ""}, {"\r\n", "\n"}, {"\r", "\n"}});
}

}  // namespace pangolin::ctl
