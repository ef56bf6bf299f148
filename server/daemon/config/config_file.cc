#include "server/daemon/config/config_file.h"

#include <algorithm>
#include <numeric>
#include <sstream>
#include <utility>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <toml++/toml.h>

#include "common/text_file.h"
#include "engine/base/status.h"

namespace pangolin::server {
namespace {

absl::Status ErrorAt(const std::string& path, uint32_t line, absl::string_view cause) {
  return absl::InvalidArgumentError(absl::StrCat(path, ":", line, ": ", cause));
}

size_t EditDistance(absl::string_view from, absl::string_view to) {
  std::vector<size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    size_t diagonal = row[0]++;
    for (size_t i = 1; i < row.size(); ++i) {
      const size_t replaced = diagonal + (letter == to[i - 1] ? 0 : 1);
      diagonal = std::exchange(row[i], std::min({replaced, row[i] + 1, row[i - 1] + 1}));
    }
  }
  return row.back();
}

// A key that holds the given one, or the reverse, is nearer than any misspelling: "token" is a try
// at token_file, not at listen.
const std::string& NearestKey(const std::string& given, const std::vector<std::string>& keys) {
  const std::string lower = absl::AsciiStrToLower(given);
  return *std::ranges::min_element(keys, {}, [&](const std::string& key) {
    const bool related = absl::StrContains(key, lower) || absl::StrContains(lower, key);
    return std::pair(!related, EditDistance(lower, key));
  });
}

// What stands between the first "=" and a comment.
absl::string_view ValueOn(absl::string_view line) {
  const size_t equals = line.find('=');
  if (equals == absl::string_view::npos) return {};
  line.remove_prefix(equals + 1);
  return absl::StripAsciiWhitespace(line.substr(0, line.find('#')));
}

// TOML wants quotes around 1GiB and 90s, but they can mean only one thing without. Comments may be
// in any code page. Returns whether the line has changed.
bool MendLine(std::string& line) {
  const absl::string_view value = ValueOn(line);
  const size_t comment = line.find('#');
  if (comment != std::string::npos && std::ranges::count(line.substr(0, comment), '"') % 2 == 0 &&
      std::ranges::count(line.substr(0, comment), '\'') % 2 == 0) {
    line.resize(comment);
    return true;
  }
  const auto plain = [](char c) { return absl::ascii_isalnum(c) || absl::StrContains(" .,", c); };
  if (value.empty() || !absl::ascii_isdigit(value.front()) || !absl::ascii_isalpha(value.back()) ||
      !std::ranges::all_of(value, plain)) {
    return false;
  }
  line = absl::StrCat(line.substr(0, line.find('=')), "= \"", value, "\"");
  return true;
}

std::string HintFor(absl::string_view line, absl::string_view error) {
  const absl::string_view value = ValueOn(line);
  if (absl::StrContains(error, "utf-8")) return "; save the file as UTF-8";
  if (absl::StrContains(error, "redefine")) return "";
  for (const char* quote : {"\u201C", "\u201D", "\u2018", "\u2019"}) {
    if (absl::StrContains(line, quote)) return "; write straight quotes in place of curly ones";
  }
  if (absl::StrContains(line, "\u00A0")) return "; the line has a no-break space";
  if (value.empty()) return "; a line is key = value, and a comment begins with #";
  if (absl::StrContains("\"'[", value.front())) return "";
  return "; text goes in quotes, and true and false are in lower case";
}

absl::StatusOr<toml::table> ParseToml(const std::string& path, const std::string& text) {
  std::vector<std::string> lines = absl::StrSplit(text, '\n');
  // toml++ decodes ahead of the line that it is on, so it would blame the wrong one for these.
  for (std::string& line : lines) {
    if (absl::StartsWith(absl::StripLeadingAsciiWhitespace(line), "#")) line.clear();
  }
  while (true) {
    try {
      return toml::parse(absl::StrJoin(lines, "\n") + "\n");
    } catch (const toml::parse_error& error) {
      const auto number = std::clamp<uint32_t>(error.source().begin.line, 1, lines.size());
      std::string& line = lines[number - 1];
      if (MendLine(line)) continue;
      const std::string cause(error.description());
      return ErrorAt(path, number, absl::StrCat(cause, HintFor(line, cause)));
    }
  }
}

bool AppendScalar(const toml::node& node, std::vector<std::string>& values) {
  if (const auto* text = node.as_string()) {
    values.push_back(text->get());
  } else if (const auto* integer = node.as_integer()) {
    values.push_back(absl::StrCat(integer->get()));
  } else if (const auto* boolean = node.as_boolean()) {
    values.emplace_back(boolean->get() ? "true" : "false");
  } else {
    return false;
  }
  return true;
}

absl::Status FillEntry(const toml::node& node, ConfigEntry& entry) {
  if (const toml::array* array = node.as_array()) {
    entry.type = ConfigEntry::Type::kArray;
    for (const toml::node& item : *array) {
      if (!item.is_string()) return absl::InvalidArgumentError("a list holds only quoted text");
      AppendScalar(item, entry.values);
    }
  } else if (!AppendScalar(node, entry.values)) {
    return absl::InvalidArgumentError(node.is_floating_point()
                                          ? "give a whole number, or one with its unit"
                                          : "give quoted text, a whole number, true or false");
  }
  if (node.is_boolean()) entry.type = ConfigEntry::Type::kBoolean;
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::vector<ConfigEntry>> ReadConfigFile(const std::string& path,
                                                        const std::vector<std::string>& keys) {
  PGL_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  PGL_ASSIGN_OR_RETURN(const toml::table table, ParseToml(path, text));
  std::vector<ConfigEntry> entries;
  for (const auto& [key, node] : table) {
    entries.push_back({.key = std::string(key.str()), .line = key.source().begin.line});
  }
  std::ranges::sort(entries, {}, &ConfigEntry::line);

  for (ConfigEntry& entry : entries) {
    const toml::node& node = *table.get(entry.key);
    const toml::table* section = node.as_table();
    if (section != nullptr || std::ranges::find(keys, entry.key) == keys.end()) {
      std::string name = entry.key;
      if (section != nullptr && !section->empty()) {
        absl::StrAppend(&name, ".", std::string(section->cbegin()->first.str()));
      }
      return ErrorAt(path, entry.line,
                     absl::StrCat("unknown key '", name, "'",
                                  section != nullptr ? " (this file has no [sections])" : "",
                                  "; the nearest is '", NearestKey(name, keys), "'"));
    }
    if (const absl::Status status = FillEntry(node, entry); !status.ok()) {
      return ErrorAt(path, entry.line, absl::StrCat(entry.key, ": ", status.message()));
    }
  }
  return entries;
}

std::string QuoteForConfig(const std::string& text) {
  std::ostringstream out;
  out << toml::toml_formatter(toml::value(text), toml::format_flags::allow_unicode_strings);
  return out.str();
}

}  // namespace pangolin::server
