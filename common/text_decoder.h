// Turns text, however its editor saved it, into UTF-8 with "\n" and no byte-order mark.
#pragma once

#include <iconv.h>

#include <optional>
#include <string>
#include <string_view>

#include <absl/status/status.h>

namespace pangolin {

// It takes UTF-8, UTF-16 or UTF-32 with any line ending, in pieces of any size. Bytes in another
// code page are passed on as they are.
class TextDecoder {
 public:
  // Its errors are kInvalidArgument, begin with `name`, and never quote the text.
  explicit TextDecoder(std::string name) : name_(std::move(name)) {}
  TextDecoder(const TextDecoder&) = delete;
  TextDecoder& operator=(const TextDecoder&) = delete;
  ~TextDecoder();

  // Appends what it can to `text`, which after an error is all that came before the fault. No bytes
  // mean the end.
  absl::Status Add(std::string_view bytes, std::string& text);

 private:
  absl::Status Convert(bool is_last);
  void Tidy(bool is_last, std::string& text);

  const std::string name_;
  bool has_begun_ = false;
  const char* encoding_ = nullptr;  // null for 8 bits
  std::optional<iconv_t> converter_;
  // What is left of the pieces so far, before and after conversion.
  std::string raw_;
  std::string converted_;
};

}  // namespace pangolin
