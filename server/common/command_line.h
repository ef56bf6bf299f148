// What the command lines of pangolind and pangolin-pool have in common.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "server/common/exit_status.h"
#include "server/common/program.h"

namespace pangolin::server {

// Adds an option that takes a pool's size, in bytes or with a unit.
CLI::Option* AddPoolSizeOption(CLI::App& app, const std::string& name, uint64_t& size_bytes,
                               const std::string& description);

// Adds --version and parses. Returns a status if the program should exit with it now.
std::optional<ExitStatus> ParseCommandLine(CLI::App& app, int argc, char** argv);

}  // namespace pangolin::server
