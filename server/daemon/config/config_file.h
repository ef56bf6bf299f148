// Reads a flat TOML file into text, which then takes the same way as a flag's value.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

namespace pangolin::server {

struct ConfigEntry {
  enum class Type { kScalar, kBoolean, kArray };

  std::string key;
  uint32_t line = 0;
  Type type = Type::kScalar;
  std::vector<std::string> values;
};

// The entries in the file's order. An error begins with the path and the line, and one for a key
// that is not among `keys` names the nearest that is.
absl::StatusOr<std::vector<ConfigEntry>> ReadConfigFile(const std::string& path,
                                                        const std::vector<std::string>& keys);

// As a TOML string.
std::string QuoteForConfig(const std::string& text);

}  // namespace pangolin::server
