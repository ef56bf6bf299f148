// put, get, del, scan and count.
#include <utility>
#include <vector>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>

#include "client/ctl/commands.h"
#include "client/ctl/entry_lines.h"
#include "client/ctl/json.h"
#include "client/ctl/text.h"
#include "client/errors.h"
#include "client/wire.h"

namespace pangolin::ctl {
namespace {

using client::Client;

absl::Status KeyNotFound(const std::string& key, bool hex) {
  // Errors are escaped as they are printed.
  return absl::NotFoundError(absl::StrFormat("key '%s' not found", hex ? Display(key, hex) : key));
}

LineForm FormOf(const Arguments& arguments) {
  return {arguments.json, arguments.hex, arguments.scan.keys_only};
}

client::KeyRange RangeOf(const Arguments& arguments) {
  return {arguments.scan.start_key, arguments.scan.end_key, arguments.scan.prefix, arguments.all};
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
    output.Write(EntryLine(arguments.key, *std::move(record), FormOf(arguments)));
  } else {
    WriteValue(record->value, arguments.hex, output);
  }
  return ExitStatus::kFine;
}

// A key that is missing or lost does not spare the others.
Outcome RunDelete(const Arguments& arguments, Output& output) {
  const std::vector<std::string>& keys = arguments.keys;
  for (const std::string& key : keys) {
    absl::Status invalid = client::Validate(client::Operation::Delete(key));
    if (!invalid.ok()) return invalid;
  }
  auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  std::vector<absl::StatusOr<bool>> answers(keys.size());
  for (size_t i = 0; i < keys.size(); ++i) {
    (*client)->DeleteAsync(
        keys[i], [&answer = answers[i]](absl::StatusOr<bool> found) { answer = std::move(found); },
        {.expected_version = arguments.expected_version});
  }
  client->reset();  // waits for them all

  absl::Status failure;
  absl::Status last_missing;
  size_t deleted = 0;
  for (size_t i = 0; i < keys.size(); ++i) {
    failure.Update(answers[i].status());
    if (!answers[i].ok()) continue;
    deleted += *answers[i] ? 1 : 0;
    if (arguments.json) {
      v1::DeleteResponse response;
      response.set_found(*answers[i]);
      output.Write(JsonLine(response, arguments.hex));
    }
    if (*answers[i]) continue;
    if (!last_missing.ok()) Complain(std::string(last_missing.message()));
    last_missing = KeyNotFound(keys[i], arguments.hex);
  }
  if (!failure.ok() && keys.size() == 1) return failure;
  if (!failure.ok()) {
    return client::WithRemark(failure,
                              absl::StrCat(deleted, " of the keys are known to be deleted"));
  }
  if (keys.size() > 1 && !arguments.json) output.Write(absl::StrCat(deleted, "\n"));
  if (!last_missing.ok()) return last_missing;
  return ExitStatus::kFine;
}

Outcome RunDeleteRange(const Arguments& arguments, Output& output) {
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const absl::StatusOr<uint64_t> deleted =
      (*client)->DeleteRange(RangeOf(arguments), arguments.range_call);
  if (!deleted.ok()) return deleted.status();
  v1::DeleteRangeResponse response;
  response.set_deleted(*deleted);
  output.Write(arguments.json ? JsonLine(response, arguments.hex) : absl::StrCat(*deleted, "\n"));
  return ExitStatus::kFine;
}

Outcome RunCount(const Arguments& arguments, Output& output) {
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const absl::StatusOr<uint64_t> count = (*client)->Count(RangeOf(arguments), arguments.range_call);
  if (!count.ok()) return count.status();
  v1::CountResponse response;
  response.set_count(*count);
  output.Write(arguments.json ? JsonLine(response, arguments.hex) : absl::StrCat(*count, "\n"));
  return ExitStatus::kFine;
}

Outcome RunScan(const Arguments& arguments, Output& output) {
  const auto client = Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const absl::Status status =
      (*client)->Scan(arguments.scan, [&](std::string key, client::Record record) {
        output.Write(EntryLine(std::move(key), std::move(record), FormOf(arguments)));
        return !output.failed();
      });
  if (!status.ok()) return status;
  return ExitStatus::kFine;
}

}  // namespace pangolin::ctl
