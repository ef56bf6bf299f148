// Reads the files that people write, however their editor saved them.
#pragma once

#include <string>

#include <absl/status/statusor.h>

namespace pangolin {

// Takes UTF-8, UTF-16 or UTF-32 with any line ending, and returns UTF-8 with "\n" and no byte-order
// mark. Bytes in another code page are passed on as they are. No error quotes the file's contents.
// kInvalidArgument if it is not text, kUnavailable if it cannot be read.
absl::StatusOr<std::string> ReadTextFile(const std::string& path);
// The same, with errors that call the file `name`.
absl::StatusOr<std::string> ReadTextFile(const std::string& path, const std::string& name);

}  // namespace pangolin
