// pangolin-pool: works on a pool that no daemon has open.

#include <iostream>
#include <string>

#include "server/common/command_line.h"
#include "server/pool_tool/commands.h"

namespace pangolin::server {
namespace {

ExitStatus Main(int argc, char** argv) {
  CLI::App app("Creates, inspects, checks, salvages and restores a stopped pool.", "pangolin-pool");
  app.require_subcommand(1);
  app.footer("Exit status: 0 fine, 1 failure, 2 usage, 5 damage that costs no data, 6 data loss.");

  std::string path;
  std::string new_path;
  uint64_t size_bytes = 0;
  FormatFlags format;
  CheckOptions check_options;
  absl::StatusOr<ExitStatus> result;
  const auto add_verb = [&](const char* name, const char* description) {
    CLI::App* verb = app.add_subcommand(name, description);
    verb->add_option("PATH", path, "The pool: a file or a DAX device")->required()->type_name("");
    return verb;
  };

  CLI::App* create = add_verb("create", "Make an empty pool; never replaces a file");
  AddPoolSizeOption(*create, "--size", size_bytes,
                    "Such as 128MiB; by default 1GiB, or all of a DAX device");
  AddFormatFlags(*create, format, "Settings (by default full, crc32c and 100)");
  create->callback([&] { result = RunCreate(path, size_bytes, format); });

  add_verb("info", "Describe a pool, without changing it or reading all of it")->callback([&] {
    result = RunInfo(path);
  });

  CLI::App* check =
      add_verb("check", "Verify the disk and the whole store; by default change nothing");
  CLI::Option* repair = check->add_flag("--repair", check_options.repair, "Write repairs back");
  check
      ->add_flag("--accept-log-loss", check_options.accept_log_loss,
                 "Go on without lost log records, whose keys may then show older values")
      ->needs(repair);
  check
      ->add_flag("--accept-loss", check_options.accept_loss,
                 "Give up for good what cannot be read; keys that may be lost then read as missing")
      ->needs(repair);
  check->callback([&] { result = RunCheck(path, check_options); });

  CLI::App* salvage = add_verb("salvage", "Copy every record that verifies into a new pool");
  salvage->add_option("NEW", new_path, "The pool to make")->required()->type_name("");
  AddPoolSizeOption(*salvage, "--size", size_bytes,
                    "Of the new pool; by default that of the old, or all of a DAX device");
  AddFormatFlags(*salvage, format, "Settings of the new pool (by default those of the old)");
  salvage->callback([&] { result = RunSalvage(path, new_path, size_bytes, format); });

  CLI::App* restore = app.add_subcommand("restore", "Load a backup into a new pool");
  restore->add_option("FILE", path, "From pangolinctl backup; - means standard input")
      ->required()
      ->type_name("");
  restore->add_option("NEW", new_path, "The pool to make: a new file or a blank DAX device")
      ->required()
      ->type_name("");
  AddPoolSizeOption(*restore, "--size", size_bytes,
                    "By default that of the pool that was backed up, or all of a DAX device");
  AddFormatFlags(*restore, format, "Settings of the new pool (by default full, crc32c and 100)");
  restore->footer(
      "Exit status 1 means that no pool was made, and 6 that one was, from a backup that had to "
      "leave out lost keys.");
  restore->callback([&] { result = RunRestore(path, new_path, size_bytes, format); });

  if (const auto exit_status = ParseCommandLine(app, argc, argv)) return *exit_status;
  if (result.ok()) return *result;
  std::cerr << "pangolin-pool: " << result.status().message() << '\n';
  return ExitStatusOf(result.status());
}

}  // namespace
}  // namespace pangolin::server

int main(int argc, char** argv) {
  return pangolin::server::RunProgram("pangolin-pool",
                                      [&] { return pangolin::server::Main(argc, argv); });
}
