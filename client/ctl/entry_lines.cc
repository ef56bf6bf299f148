#include "client/ctl/entry_lines.h"

#include <cctype>
#include <cstdlib>
#include <utility>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <google/protobuf/stubs/common.h>
#include <nlohmann/json.hpp>

#include "client/ctl/json.h"
#include "client/ctl/text.h"
#include "client/wire.h"

namespace pangolin::ctl {
namespace {

absl::StatusOr<std::string> ParseHexField(std::string_view name, const std::string& text) {
  absl::StatusOr<std::string> bytes = ParseHex(text);
  if (bytes.ok()) return bytes;
  return absl::InvalidArgumentError(
      absl::StrCat("the ", std::string(name), " is not hexadecimal with two digits a byte"));
}

absl::Status TakeBytes(nlohmann::json& object, const std::string& name, std::string& bytes) {
  const auto plain = object.find(name);
  const auto hex = object.find(name + "_hex");
  const auto field = plain != object.end() ? plain : hex;
  if ((plain == object.end()) == (hex == object.end()) || !field->is_string()) {
    return absl::InvalidArgumentError(
        absl::StrCat("it needs one string, named either \"", name, "\" or \"", name, "_hex\""));
  }
  auto& text = field->get_ref<std::string&>();
  absl::StatusOr<std::string> taken = field == plain ? std::move(text) : ParseHexField(name, text);
  if (!taken.ok()) return taken.status();
  bytes = *std::move(taken);
  object.erase(field);
  return absl::OkStatus();
}

absl::StatusOr<ParsedEntry> ParseJsonLine(std::string_view line) {
  // Or a line of brackets would take many times its size.
  const auto flat = [](int depth, nlohmann::json::parse_event_t, nlohmann::json&) {
    return depth <= 1;
  };
  const bool may_nest = line.size() > 4096 && line.find_first_of("[{", 1) != std::string_view::npos;
  nlohmann::json object = nlohmann::json::parse(
      line, may_nest ? nlohmann::json::parser_callback_t(flat) : nullptr, false);
  if (!object.is_object()) {
    return absl::InvalidArgumentError("it is not one JSON object in UTF-8, all on one line");
  }
  ParsedEntry entry;
  if (absl::Status status = TakeBytes(object, "key", entry.key); !status.ok()) return status;
  if (absl::Status status = TakeBytes(object, "value", entry.value); !status.ok()) return status;
  for (const auto& [name, field] : object.items()) {
    if (name == "version") continue;
    // A misspelt expiry must not make a key permanent.
    if (name != "expire_unix_millis") {
      return absl::InvalidArgumentError("it has the unknown field \"" + name.substr(0, 40) + "\"");
    }
    if (!field.is_number_unsigned()) {
      return absl::InvalidArgumentError("\"expire_unix_millis\" is not a whole number from 0 up");
    }
    entry.expire_unix_millis = field.get<uint64_t>();
  }
  return entry;
}

absl::StatusOr<ParsedEntry> ParseTabbedLine(std::string_view line, bool hex) {
  const size_t tab = line.find('\t');
  if (tab == std::string_view::npos) {
    return absl::InvalidArgumentError("it has no tab between a key and a value");
  }
  if (line.find('\t', tab + 1) != std::string_view::npos) {
    return absl::InvalidArgumentError("it has a second tab; within a key or value, write \\t");
  }
  // An editor's code page must not change a value unnoticed. Only in such a locale does scan use
  // one.
  if (!google::protobuf::internal::IsStructurallyValidUTF8(line.data(),
                                                           static_cast<int>(line.size())) &&
      !(MB_CUR_MAX == 1 && std::isprint(0xe4) != 0)) {
    return absl::InvalidArgumentError("it is not UTF-8; save it so, or write other bytes as \\xNN");
  }
  const auto parse = [&](std::string_view name, std::string_view text) {
    return hex ? ParseHexField(name, std::string(text)) : Unescape(text);
  };
  absl::StatusOr<std::string> key = parse("key", line.substr(0, tab));
  if (!key.ok()) return key.status();
  absl::StatusOr<std::string> value = parse("value", line.substr(tab + 1));
  if (!value.ok()) return value.status();
  return ParsedEntry{*std::move(key), *std::move(value)};
}

}  // namespace

std::string EntryLine(std::string key, client::Record record, const LineForm& form) {
  if (form.json) {
    return JsonLine(client::Encode(std::move(key), std::move(record)), form.hex,
                    form.keys_only ? "value" : "");
  }
  std::string line = Display(key, form.hex);
  if (!form.keys_only) absl::StrAppend(&line, "\t", Display(record.value, form.hex));
  if (!form.keys_only && IsBlankLine(line)) line.replace(0, 1, "\\x20");
  line += '\n';
  return line;
}

bool IsBlankLine(std::string_view line) {
  return line.find_first_not_of(" \t") == std::string_view::npos;
}

bool IsJsonLine(std::string_view line) {
  const size_t first = line.find_first_not_of(" \t");
  return first != std::string_view::npos && line[first] == '{' &&
         (line.find('\t') == std::string_view::npos || ParseJsonLine(line).ok());
}

absl::StatusOr<ParsedEntry> ParseEntryLine(std::string_view line, const LineForm& form) {
  return form.json ? ParseJsonLine(line) : ParseTabbedLine(line, form.hex);
}

}  // namespace pangolin::ctl
