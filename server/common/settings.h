// The choices of protection: their flags, their names, and what the weaker ones give up.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include <absl/status/status.h>
#include <pangolin/pool.h>

namespace CLI {  // NOLINT(readability-identifier-naming): CLI11's
class App;
class Option;
}  // namespace CLI

namespace pangolin::server {

// The parts of a PoolFormat that the command line names.
struct FormatFlags {
  std::optional<Protection> protection;
  std::optional<ChecksumKind> checksum;
  std::optional<uint32_t> rows;

  // Takes the rest from `base`.
  [[nodiscard]] PoolFormat Over(const PoolFormat& base) const;
  // kFailedPrecondition, naming each flag that an existing pool contradicts.
  absl::Status CheckAgainst(const PoolFormat& existing) const;
};

// Adds --protection, --checksum and --rows, under `heading` in the help.
void AddFormatFlags(CLI::App& app, FormatFlags& flags, const std::string& heading);
// Adds --verify and --atomic-xor-max-bytes.
void AddOpenFlags(CLI::App& app, PoolOptions& options);
// Adds an option that takes a number from 1 to `most`. Its default is what `target` holds.
CLI::Option* AddCountOption(CLI::App& app, const std::string& flag, uint32_t& target, uint32_t most,
                            const std::string& help);

// As the flags spell them.
std::string FlagValue(Protection protection);
std::string FlagValue(ChecksumKind checksum);

// A line for each setting that is weaker than the default: its name, and what it gives up.
std::vector<std::string> DescribeWeakSettings(const PoolStatus& status);

}  // namespace pangolin::server
