// Reads the files that people write, however their editor saved them.
#pragma once

#include <string>

#include <absl/status/statusor.h>

namespace pangolin {

// All of it, as TextDecoder gives it. No error quotes the file's contents.
// kInvalidArgument if it is not text, kUnavailable if it cannot be read.
absl::StatusOr<std::string> ReadTextFile(const std::string& path);
// The same, with errors that call the file `name`.
absl::StatusOr<std::string> ReadTextFile(const std::string& path, const std::string& name);

}  // namespace pangolin
