// Puts the settings together: flags beat the environment, which beats the file.
#pragma once

#include <string>
#include <variant>

#include "server/common/exit_status.h"
#include "server/daemon/config/options.h"

namespace pangolin::server {

struct Config {
  Options options;
  // Whether --check-config was given.
  bool check_only = false;
  // Each effective value and where it came from, as a config file.
  std::string report;
};

// Returns a status, having printed the help or the mistake, if the program should exit with it now.
std::variant<Config, ExitStatus> LoadConfig(int argc, char** argv);

// Prints why the settings, or a file that they name, cannot be used.
ExitStatus ReportBadConfig(const absl::Status& status);

}  // namespace pangolin::server
