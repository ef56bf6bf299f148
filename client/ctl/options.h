// The options that every verb has, and the means to declare the others.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/statusor.h>
#include <CLI/CLI.hpp>

#include "client/ctl/commands.h"
#include "client/ctl/credentials.h"

namespace pangolin::ctl {

// CLI11's own conversions take -1 for a huge number and 010 for eight.
template <typename Target, typename Parse>
CLI::Option* AddParsed(CLI::App& app, const std::string& name, const std::string& type,
                       Target& target, Parse parse, const std::string& help) {
  const auto store = [name, &target, parse](const std::string& text) {
    const auto parsed = parse(text);
    if (!parsed.ok()) throw CLI::ValidationError(name, std::string(parsed.status().message()));
    target = *parsed;
  };
  return app.add_option_function<std::string>(name, store, help)->type_name(type);
}

// ParseBytes, for a new total.
absl::StatusOr<uint64_t> ParsePoolSize(const std::string& text);

class CommonOptions {
 public:
  explicit CommonOptions(Arguments& arguments) : arguments_(arguments) {}

  // They go before the verb or after it, so the program and each verb need them.
  void AddTo(CLI::App& app);
  // After parsing: checks them together, and reads the files that they name.
  absl::Status Apply();

 private:
  Arguments& arguments_;
  CredentialArguments credentials_;
};

}  // namespace pangolin::ctl
