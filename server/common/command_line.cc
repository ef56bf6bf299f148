#include "server/common/command_line.h"

#include <iostream>
#include <string_view>

#include <absl/strings/str_cat.h>
#include <pangolin/pool.h>

#include "common/units.h"
#include "server/common/describe.h"

namespace pangolin::server {
namespace {

std::string ConvertPoolSize(std::string& text) {
  const absl::StatusOr<uint64_t> bytes = ParseBytes(text);
  if (!bytes.ok()) return std::string(bytes.status().message());
  if (*bytes < kMinPoolBytes) {
    return absl::StrCat(text, " is too small: a pool takes at least ", FormatBytes(kMinPoolBytes));
  }
  text = absl::StrCat(*bytes);
  return {};
}

}  // namespace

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
  } catch (const CLI::CallForHelp& help) {
    // CLI11 reads a path such as -hot.pool as -h and more, and status 0 would say that all is well.
    for (int i = 1; i < argc && std::string_view(argv[i]) != "--"; ++i) {
      const std::string_view word = argv[i];
      if (!word.starts_with("-h") || word == "-h") continue;
      std::cerr << app.get_name() << ": " << DescribeKey(word)
                << " is no option; put ./ before a path that begins with a dash\n";
      return ExitStatus::kUsage;
    }
    (void)app.exit(help);
    return ExitStatus::kFine;
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? ExitStatus::kFine : ExitStatus::kUsage;
  }
  return std::nullopt;
}

}  // namespace pangolin::server
