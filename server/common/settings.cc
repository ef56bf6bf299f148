#include "server/common/settings.h"

#include <algorithm>
#include <array>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "server/common/command_line.h"

namespace pangolin::server {
namespace {

// Each in the order of its enum.
constexpr std::array kProtectionNames = {"none", "ml", "mlp", "mlpc", "full"};
constexpr std::array kChecksumNames = {"crc32c", "adler32"};
constexpr std::array kVerificationNames = {"every-access", "on-modification"};

constexpr uint32_t kMaxAtomicXorBytes = uint32_t{1} << 20;

template <typename Enum, typename Target, size_t Count>
CLI::Option* AddChoice(CLI::App& app, const std::string& flag, Target& target,
                       const std::array<const char*, Count>& names, const std::string& help) {
  const auto store = [flag, &target, &names](const std::string& text) {
    const auto found = std::find(names.begin(), names.end(), text);
    if (found == names.end()) {
      throw CLI::ValidationError(
          flag, absl::StrCat("'", text, "' is not one of ", absl::StrJoin(names, ", ")));
    }
    target = static_cast<Enum>(found - names.begin());
  };
  return app.add_option_function<std::string>(flag, store, help)
      ->type_name(absl::StrJoin(names, "|"));
}

// CLI11's own conversion takes 010 for eight.
template <typename Target>
CLI::Option* AddCount(CLI::App& app, const std::string& flag, Target& target, uint32_t least,
                      uint32_t most, const std::string& help) {
  const auto store = [=, &target](const std::string& text) {
    uint32_t count = 0;
    if (!absl::SimpleAtoi(text, &count) || count < least || count > most) {
      throw CLI::ValidationError(
          flag, absl::StrCat("'", text, "' is not a whole number from ", least, " to ", most));
    }
    target = count;
  };
  return app.add_option_function<std::string>(flag, store, help)->type_name("N");
}

const char* WhatIsGivenUp(Protection protection) {
  switch (protection) {
    case Protection::kNone:
      return "scribbles go unseen, no data can be repaired, and the log has one copy";
    case Protection::kMl:
      return "scribbles go unseen, and no data can be repaired";
    case Protection::kMlp:
      return "scribbles go unseen";
    case Protection::kMlpc:
      return "damage that comes together with a crash can lose data";
    case Protection::kFull:
      break;
  }
  return "nothing";
}

}  // namespace

PoolFormat FormatFlags::Over(const PoolFormat& base) const {
  return {.protection = protection.value_or(base.protection),
          .checksum = checksum.value_or(base.checksum),
          .rows = rows.value_or(base.rows)};
}

absl::Status FormatFlags::CheckAgainst(const PoolFormat& existing) const {
  const PoolFormat wanted = Over(existing);
  std::vector<std::string> differences;
  const auto compare = [&](const char* flag, const std::string& has, const std::string& given) {
    if (has != given) differences.push_back(absl::StrCat(flag, " ", has, ", not ", given));
  };
  compare("--protection", FlagValue(existing.protection), FlagValue(wanted.protection));
  compare("--checksum", FlagValue(existing.checksum), FlagValue(wanted.checksum));
  compare("--rows", absl::StrCat(existing.rows), absl::StrCat(wanted.rows));
  if (differences.empty()) return absl::OkStatus();
  return absl::FailedPreconditionError(
      absl::StrCat("the pool was made with ", absl::StrJoin(differences, "; "),
                   " (pangolin-pool salvage copies a pool into one with other settings)"));
}

void AddFormatFlags(CLI::App& app, FormatFlags& flags, const std::string& heading) {
  AddChoice<Protection>(app, "--protection", flags.protection, kProtectionNames,
                        "Each adds to the last: a second log, parity, checksums, logged parity")
      ->group(heading);
  AddChoice<ChecksumKind>(app, "--checksum", flags.checksum, kChecksumNames,
                          "adler32 is slower, and misses some small changes")
      ->group(heading);
  AddCount(app, "--rows", flags.rows, PoolFormat::kMinRows, PoolFormat::kMaxRows,
           "Rows in a zone; one of them is parity")
      ->group(heading);
}

void AddOpenFlags(CLI::App& app, PoolOptions& options) {
  AddChoice<Verification>(app, "--verify", options.verification, kVerificationNames,
                          "When checksums are verified")
      ->default_str(kVerificationNames.at(static_cast<size_t>(options.verification)));
  AddCount(app, "--atomic-xor-max-bytes", options.atomic_xor_max_bytes, 0, kMaxAtomicXorBytes,
           "Under mlp and mlpc, the largest change that updates parity by atomic XOR")
      ->default_str(absl::StrCat(options.atomic_xor_max_bytes));
}

CLI::Option* AddCountOption(CLI::App& app, const std::string& flag, uint32_t& target, uint32_t most,
                            const std::string& help) {
  return AddCount(app, flag, target, 1, most, help)->default_str(absl::StrCat(target));
}

std::string FlagValue(Protection protection) {
  return kProtectionNames.at(static_cast<size_t>(protection));
}

std::string FlagValue(ChecksumKind checksum) {
  return kChecksumNames.at(static_cast<size_t>(checksum));
}

std::vector<std::string> DescribeWeakSettings(const PoolStatus& status) {
  const PoolFormat& format = status.format;
  std::vector<std::string> lines;
  if (format.protection != Protection::kFull) {
    lines.push_back(absl::StrCat("protection ", FlagValue(format.protection), ": ",
                                 WhatIsGivenUp(format.protection)));
  }
  if (format.checksum == ChecksumKind::kAdler32) {
    lines.emplace_back("checksum adler32: some changes to three neighbouring bytes go unseen");
  }
  if (format.protection >= Protection::kMlp && format.rows > PoolFormat().rows) {
    lines.push_back(absl::StrCat(
        "rows ", format.rows, ": more data shares each byte of parity, and rows may be shorter"));
  }
  if (status.verification == Verification::kOnModification) {
    lines.emplace_back("verify on-modification: a read can return scribbled bytes");
  }
  return lines;
}

}  // namespace pangolin::server
