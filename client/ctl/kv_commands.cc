// put, get, del and scan.
#include <utility>

#include <absl/strings/str_format.h>

#include "client/ctl/commands.h"
#include "client/ctl/json.h"
#include "client/ctl/text.h"
#include "pangolin/v1/kv.pb.h"

namespace pangolin::ctl {
namespace {

using client::Client;

absl::Status KeyNotFound(const std::string& key, bool hex) {
  // Errors are escaped as they are printed.
  return absl::NotFoundError(absl::StrFormat("key '%s' not found", hex ? Display(key, hex) : key));
}

std::string EntryAsJson(std::string key, client::Record record, const Arguments& arguments) {
  v1::Entry entry;
  entry.set_key(std::move(key));
  entry.set_value(std::move(record.value));
  entry.set_version(record.version);
  entry.set_expire_unix_millis(record.expire_unix_millis);
  return JsonLine(entry, arguments.hex, arguments.scan.keys_only ? "value" : "");
}

void WriteValue(const std::string& value, bool hex, Output& output) {
  if (hex) {
    output.Write(Display(value, hex) + "\n");
  } else if (!output.is_terminal()) {
    output.Write(value);
  } else if (IsPlainText(value)) {
    output.Write(value);
    if (!value.ends_with('\n')) output.Write("\n");
  } else {
    output.Write(Escape(value) + "\n");
    Complain("the value is not text, so it is shown escaped; a pipe or file gets its exact bytes");
  }
}

}  // namespace

Outcome RunPut(const Arguments& arguments, Output& output) {
  absl::StatusOr<std::string> value =
      arguments.value ? *arguments.value : ReadValue(arguments.file, client::kMaxValueBytes);
  if (!value.ok()) return value.status();
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const absl::StatusOr<uint64_t> version =
      (*client)->Put(arguments.key, *std::move(value),
                     {.expected_version = arguments.expected_version, .ttl = arguments.ttl});
  if (!version.ok()) return version.status();
  if (arguments.json) {
    v1::PutResponse response;
    response.set_version(*version);
    output.Write(JsonLine(response, arguments.hex));
  }
  return ExitStatus::kFine;
}

Outcome RunGet(const Arguments& arguments, Output& output) {
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  absl::StatusOr<std::optional<client::Record>> answer = (*client)->Get(arguments.key);
  if (!answer.ok()) return answer.status();
  std::optional<client::Record>& record = *answer;
  if (!record) return KeyNotFound(arguments.key, arguments.hex);
  if (arguments.json) {
    output.Write(EntryAsJson(arguments.key, *std::move(record), arguments));
  } else {
    WriteValue(record->value, arguments.hex, output);
  }
  return ExitStatus::kFine;
}

Outcome RunDelete(const Arguments& arguments, Output& output) {
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const absl::StatusOr<bool> found =
      (*client)->Delete(arguments.key, {.expected_version = arguments.expected_version});
  if (!found.ok()) return found.status();
  if (arguments.json) {
    v1::DeleteResponse response;
    response.set_found(*found);
    output.Write(JsonLine(response, arguments.hex));
  }
  if (!*found) return KeyNotFound(arguments.key, arguments.hex);
  return ExitStatus::kFine;
}

Outcome RunScan(const Arguments& arguments, Output& output) {
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const absl::Status status =
      (*client)->Scan(arguments.scan, [&](std::string key, client::Record record) {
        if (arguments.json) {
          output.Write(EntryAsJson(std::move(key), std::move(record), arguments));
        } else {
          output.Write(Display(key, arguments.hex));
          if (!arguments.scan.keys_only) {
            output.Write("\t");
            output.Write(Display(record.value, arguments.hex));
          }
          output.Write("\n");
        }
        return !output.failed();
      });
  if (!status.ok()) return status;
  return ExitStatus::kFine;
}

}  // namespace pangolin::ctl
