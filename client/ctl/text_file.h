// Small text files, as editors and shells really save them.
#pragma once

#include <string>
#include <string_view>

#include <absl/status/statusor.h>

namespace pangolin::ctl {

// The text in UTF-8, with no byte-order mark and with \n after each line. Takes UTF-16 and UTF-32
// too. Errors call the file `name`, and never quote what it holds.
absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::string_view name);

}  // namespace pangolin::ctl
