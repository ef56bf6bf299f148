#include "server/daemon/config/layers.h"

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <iostream>
#include <utility>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/common/command_line.h"
#include "server/daemon/config/address.h"
#include "server/daemon/config/config_file.h"
#include "server/daemon/config/table.h"

namespace pangolin::server {
namespace {

// One row of the table, as the layers overwrite it.
class Setting {
 public:
  explicit Setting(CLI::Option& option)
      : option_(&option),
        key_(absl::StrReplaceAll(option.get_lnames().front(), {{"-", "_"}})),
        flag_values_(option.results()) {}

  [[nodiscard]] const std::string& key() const { return key_; }

  absl::Status ApplyFile(const std::string& path, ConfigEntry entry) {
    const std::string place = absl::StrCat(path, ":", entry.line);
    const std::string subject = absl::StrCat(place, ": ", key_);
    if (entry.type == ConfigEntry::Type::kArray && !is_list()) {
      return absl::InvalidArgumentError(absl::StrCat(subject, " takes one value, not a list"));
    }
    if (entry.type == ConfigEntry::Type::kBoolean && !is_switch()) {
      return absl::InvalidArgumentError(
          absl::StrCat(subject, " takes ", option_->get_type_name(), ", not true or false"));
    }
    for (std::string& value : entry.values) value = BesideFile(path, value);
    return Apply(entry.values, subject, absl::StrCat("file ", place));
  }

  // An empty variable counts as unset.
  absl::Status ApplyEnvironment() {
    const std::string name = absl::StrCat("PANGOLIN_", absl::AsciiStrToUpper(key_));
    const char* text = std::getenv(name.c_str());  // NOLINT(concurrency-mt-unsafe): one thread
    if (text == nullptr || *text == '\0') return absl::OkStatus();
    std::vector<std::string> values = {text};
    if (is_list()) values = absl::StrSplit(text, ',', absl::SkipWhitespace());
    for (std::string& value : values) absl::StripAsciiWhitespace(&value);
    return Apply(values, name, absl::StrCat("environment ", name));
  }

  absl::Status ApplyFlag() {
    if (flag_values_.empty()) return absl::OkStatus();
    return Apply(flag_values_, option_->get_name(), absl::StrCat("flag ", option_->get_name()));
  }

  [[nodiscard]] std::string Report() const {
    std::vector<std::string> values = option_->results();
    if (values.empty()) values = {is_switch() ? "false" : option_->get_default_str()};
    std::string line = absl::StrCat("# ", key_, " is not set");
    std::string note = origin_;
    if (is_switch()) {
      line = absl::StrCat(key_, " = ", values.back());
    } else if (is_list() && !values[0].empty()) {
      for (std::string& value : values) value = QuoteForConfig(value);
      line = absl::StrCat(key_, " = [", absl::StrJoin(values, ", "), "]");
    } else if ((has_type("N") || has_type(kSizeType)) && !values[0].empty()) {
      line = absl::StrCat(key_, " = ", values[0]);
      if (uint64_t bytes = 0; has_type(kSizeType) && absl::SimpleAtoi(values[0], &bytes)) {
        absl::StrAppend(&note, " (", FormatBytes(bytes), ")");
      }
    } else if (!values[0].empty()) {
      line = absl::StrCat(key_, " = ", QuoteForConfig(values[0]));
    }
    return absl::StrFormat("%-44s  # %s\n", line, note);
  }

 private:
  [[nodiscard]] bool is_switch() const { return option_->get_items_expected_max() == 0; }
  [[nodiscard]] bool is_list() const { return option_->get_expected_max() > 1; }
  [[nodiscard]] bool has_type(const char* name) const { return option_->get_type_name() == name; }

  // A service's working folder is nothing that the file's author chose.
  [[nodiscard]] std::string BesideFile(const std::string& file, const std::string& value) const {
    const std::filesystem::path folder = std::filesystem::path(file).parent_path();
    if (has_type(kPathType) && !value.empty()) return folder / value;
    if (!has_type(kAddressType)) return value;
    const absl::StatusOr<Address> address = ParseAddress(value);
    if (!address.ok() || address->unix_path.empty()) return value;
    return absl::StrCat("unix:", (folder / address->unix_path).string());
  }

  // Runs the flag's own checks and conversion, so a value means the same in every layer.
  absl::Status Apply(std::vector<std::string> values, const std::string& subject,
                     std::string origin) {
    const auto mistake = [&](absl::string_view cause) {
      return absl::InvalidArgumentError(absl::StrCat(subject, ": ", cause));
    };
    if (values.empty()) return mistake("the list is empty");
    try {
      if (is_switch()) values = {CLI::detail::to_flag_value(values.back()) > 0 ? "true" : "false"};
      option_->clear();
      option_->add_result(std::move(values));
      option_->run_callback();
    } catch (const CLI::Error& error) {
      return mistake(absl::StripPrefix(error.what(), absl::StrCat(option_->get_name(), ": ")));
    } catch (const std::logic_error&) {
      return mistake("give true or false");
    }
    origin_ = std::move(origin);
    return absl::OkStatus();
  }

  CLI::Option* option_;
  std::string key_;
  std::vector<std::string> flag_values_;
  std::string origin_ = "default";
};

// Every layer is applied, lowest first, so a mistake shows even while a higher one hides it.
absl::StatusOr<std::string> ApplyLayers(const std::vector<CLI::Option*>& options,
                                        const std::string& path,
                                        absl::FunctionRef<void()> before_report) {
  std::vector<Setting> settings;
  std::vector<std::string> keys;
  keys.reserve(options.size());
  for (CLI::Option* option : options) keys.push_back(settings.emplace_back(*option).key());
  if (!path.empty()) {
    PGL_ASSIGN_OR_RETURN(const std::vector<ConfigEntry> entries, ReadConfigFile(path, keys));
    for (const ConfigEntry& entry : entries) {
      Setting& setting = *std::ranges::find(settings, entry.key, &Setting::key);
      PGL_RETURN_IF_ERROR(setting.ApplyFile(path, entry));
    }
  }
  for (Setting& setting : settings) {
    PGL_RETURN_IF_ERROR(setting.ApplyEnvironment());
    PGL_RETURN_IF_ERROR(setting.ApplyFlag());
  }
  before_report();
  std::string report;
  for (const Setting& setting : settings) report += setting.Report();
  return report;
}

}  // namespace

std::variant<Config, ExitStatus> LoadConfig(int argc, char** argv) {
  CLI::App app("Serves a self-healing key-value pool over gRPC.", "pangolind");
  Config config;
  std::string path;
  app.add_option("--config", path, "Read settings from this TOML file")
      ->envname("PANGOLIN_CONFIG")
      ->check([](const std::string& text) { return text.empty() ? "the path is empty" : ""; })
      ->type_name("FILE");
  app.add_flag("--check-config", config.check_only,
               "Print each effective value and where it came from, check the files that they "
               "name, and exit");
  const size_t first_setting = app.get_options().size();
  DefineSettings(app, config.options);
  std::vector<CLI::Option*> settings = app.get_options();
  settings.erase(settings.begin(), settings.begin() + static_cast<ptrdiff_t>(first_setting));
  app.footer(
      "A setting such as --log-level is also the variable PANGOLIN_LOG_LEVEL and the key "
      "log_level\n"
      "in the file. Flags beat the environment, which beats the file.\n"
      "SIGTERM or SIGINT drains and stops. SIGHUP reads the tokens and certificates again.\n"
      "Exit status: 0 stopped cleanly, 1 failure, 2 usage, 6 too damaged to open.");
  if (const auto exit_status = ParseCommandLine(app, argc, argv)) return *exit_status;

  absl::StatusOr<std::string> report =
      ApplyLayers(settings, path, [&] { FitToMemory(app, config.options); });
  const absl::Status status = report.ok() ? CheckCombination(config.options) : report.status();
  if (!status.ok()) return ReportBadConfig(status);
  config.report = *std::move(report);
  return config;
}

ExitStatus ReportBadConfig(const absl::Status& status) {
  std::cerr << "pangolind: " << status.message() << '\n';
  return absl::IsInvalidArgument(status) ? ExitStatus::kUsage : ExitStatus::kFailure;
}

}  // namespace pangolin::server
