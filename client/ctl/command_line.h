// pangolinctl's options and help.
#pragma once

#include <string>

#include <absl/status/statusor.h>

#include "client/ctl/commands.h"

namespace pangolin::ctl {

struct Invocation {
  Command command = nullptr;  // null if there is only `help` to print
  Arguments arguments;
  std::string help;      // or the version
  absl::Status mistake;  // if the help may not be what was meant
};

// Fails with kInvalidArgument.
absl::StatusOr<Invocation> ParseCommandLine(int argc, const char* const* argv);

}  // namespace pangolin::ctl
