#include "common/text_decoder.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_replace.h>

namespace pangolin {
namespace {

using std::string_view_literals::operator""sv;

constexpr size_t kTellingBytes = 4;

// Null for an 8-bit encoding. With no mark, the zeros of the first character tell: nearly all of
// these files begin with ASCII.
const char* WideEncodingOf(std::string_view bytes) {
  if (bytes.size() < 2) return nullptr;
  if (bytes.starts_with("\0\0"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xFE\xFF") || bytes[0] == '\0') return "UTF-16BE";
  if (!bytes.starts_with("\xFF\xFE") && bytes[1] != '\0') return nullptr;
  return bytes.substr(2).starts_with("\0\0"sv) ? "UTF-32LE" : "UTF-16LE";
}

// How much at the end may mean something else once more has come.
size_t UndecidedBytes(std::string_view text) {
  for (const std::string_view start : {"\r\r"sv, "\r"sv, "\xEF\xBB"sv, "\xEF"sv, "\x1A"sv}) {
    if (text.ends_with(start)) return start.size();
  }
  return 0;
}

}  // namespace

TextDecoder::~TextDecoder() {
  if (converter_) iconv_close(*converter_);
}

absl::Status TextDecoder::Add(std::string_view bytes, std::string& text) {
  const bool is_last = bytes.empty();
  raw_ += bytes;
  if (!has_begun_ && !is_last && raw_.size() < kTellingBytes) return absl::OkStatus();
  if (!std::exchange(has_begun_, true)) encoding_ = WideEncodingOf(raw_);
  absl::Status status = Convert(is_last);
  if (const size_t zero = converted_.find('\0'); zero != std::string::npos) {
    converted_.resize(zero);
    status.Update(absl::InvalidArgumentError(
        absl::StrCat(name_, " is not text, or mixes encodings: it has a zero byte")));
  }
  Tidy(is_last || !status.ok(), text);
  return status;
}

absl::Status TextDecoder::Convert(bool is_last) {
  if (encoding_ == nullptr) {
    converted_ += raw_;
    raw_.clear();
    return absl::OkStatus();
  }
  const auto broken = [&] {
    return absl::InvalidArgumentError(
        absl::StrCat(name_, " begins like ", encoding_,
                     ", but is cut short or mixes encodings; save it as UTF-8"));
  };
  if (!converter_) {
    iconv_t opened = iconv_open("UTF-8", encoding_);
    if (reinterpret_cast<intptr_t>(opened) == -1) return broken();
    converter_ = opened;
  }
  const size_t old_size = converted_.size();
  converted_.resize(old_size + 2 * raw_.size());
  char* from = raw_.data();
  char* to = &converted_[old_size];
  size_t from_left = raw_.size();
  size_t to_left = 2 * raw_.size();
  const bool failed = iconv(*converter_, &from, &from_left, &to, &to_left) == SIZE_MAX &&
                      (errno != EINVAL || is_last);
  converted_.resize(converted_.size() - to_left);
  raw_.erase(0, raw_.size() - from_left);
  return failed ? broken() : absl::OkStatus();
}

// Joining files leaves marks in the middle, and DOS tools end a file with Ctrl-Z.
void TextDecoder::Tidy(bool is_last, std::string& text) {
  if (is_last && converted_.ends_with('\x1A')) converted_.pop_back();
  const size_t decided = converted_.size() - (is_last ? 0 : UndecidedBytes(converted_));
  text +=
      absl::StrReplaceAll({converted_.data(), decided},
                          {{"\xEF\xBB\xBF", ""}, {"\r\r\n", "\n"}, {"\r\n", "\n"}, {"\r", "\n"}});
  converted_.erase(0, decided);
}

}  // namespace pangolin
