// Makes text from anywhere safe to log, or to send as an error.
#pragma once

#include <cstddef>
#include <string>

#include <absl/strings/ascii.h>
#include <absl/strings/string_view.h>

namespace pangolin::server {

// Cuts text to fit a stock client's 8 KiB of metadata, and keeps only printable ASCII: a string
// field that is not UTF-8 makes a client reject the whole response.
inline std::string ToPrintable(absl::string_view text) {
  constexpr size_t kMaxBytes = 1024;
  std::string printable(text.substr(0, kMaxBytes));
  for (char& byte : printable) {
    if (!absl::ascii_isprint(static_cast<unsigned char>(byte))) byte = '?';
  }
  return printable;
}

}  // namespace pangolin::server
