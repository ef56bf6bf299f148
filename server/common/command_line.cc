#include "server/common/command_line.h"

#include <csignal>
#include <exception>
#include <iostream>

#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/synchronization/mutex.h>
#include <pangolin/pool.h>

#include "server/common/describe.h"

namespace pangolin::server {
namespace {

// CLI11 throws for some mistakes and returns a message for others, and it wraps a negative number.
bool ConvertToBytes(std::string& text) {
  if (absl::StrContains(text, '-')) return false;
  try {
    return CLI::AsSizeValue(/*kb_is_1000=*/true)(text).empty();
  } catch (const CLI::ValidationError&) {
    return false;
  }
}

std::string ConvertPoolSize(std::string& text) {
  const std::string given = text;
  uint64_t bytes = 0;
  if (!ConvertToBytes(text) || !absl::SimpleAtoi(text, &bytes)) {
    return absl::StrCat("'", given, "' is not a size: give a whole number of bytes, or one with a ",
                        "unit, such as 128MiB or 4GiB");
  }
  if (bytes < kMinPoolBytes) {
    return absl::StrCat(given, " is too small: a pool takes at least ",
                        DescribeBytes(kMinPoolBytes));
  }
  return {};
}

}  // namespace

int RunProgram(const char* name, absl::FunctionRef<ExitStatus()> body) {
  // Debian builds Abseil with its deadlock detector on and set to abort.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // A closed pipe or a file size limit should fail one call, not end the process in mid-work.
  (void)std::signal(SIGPIPE, SIG_IGN);
  (void)std::signal(SIGXFSZ, SIG_IGN);
  try {
    return static_cast<int>(body());
  } catch (const std::exception& error) {
    std::cerr << name << ": " << error.what() << '\n';
    return static_cast<int>(ExitStatus::kFailure);
  }
}

CLI::Option* AddPoolSizeOption(CLI::App& app, const std::string& name, uint64_t& size_bytes,
                               const std::string& description) {
  return app.add_option(name, size_bytes, description)
      ->transform(CLI::Validator(ConvertPoolSize, ""))
      ->type_name("SIZE");
}

std::optional<ExitStatus> ParseCommandLine(CLI::App& app, int argc, char** argv) {
  app.set_version_flag("--version", absl::StrCat(app.get_name(), " ", PANGOLIN_VERSION));
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? ExitStatus::kFine : ExitStatus::kUsage;
  }
  return std::nullopt;
}

}  // namespace pangolin::server
