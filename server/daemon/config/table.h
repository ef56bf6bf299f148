// The one table of settings. Each is defined as a flag, and layers.h derives its environment
// variable and its key in the file from that.
#pragma once

#include <absl/status/status.h>

#include "server/daemon/config/options.h"

namespace pangolin::server {

// The type names in the help, which also tell layers.h how to read and print a value.
inline constexpr const char* kPathType = "PATH";
inline constexpr const char* kAddressType = "ADDRESS";
inline constexpr const char* kSizeType = "SIZE";

void DefineSettings(CLI::App& app, Options& options);
// Lowers the bounds that were not set to what the process may have. Call it once all are read.
void FitToMemory(CLI::App& app, Options& options);

// What no single setting shows: one that is missing, or that needs another.
absl::Status CheckCombination(const Options& options);

// For a flag whose value is a file.
void AddPath(CLI::App& app, const std::string& flag, std::string& path, const std::string& help);

}  // namespace pangolin::server
