// The command line of `pangolinctl cluster`.
#pragma once

#include <CLI/CLI.hpp>

#include "client/ctl/commands.h"

namespace pangolin::ctl {

// Parsing then fills `arguments`, and sets `command` if the verb is this one.
void AddClusterVerb(CLI::App& app, Arguments& arguments, Command& command);

}  // namespace pangolin::ctl
