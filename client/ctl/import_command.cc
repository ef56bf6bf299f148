// import.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <mutex>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include "client/ctl/commands.h"
#include "client/ctl/entry_lines.h"
#include "client/ctl/line_reader.h"
#include "client/ctl/text.h"
#include "client/deadline.h"
#include "client/errors.h"
#include "client/wire.h"

namespace pangolin::ctl {
namespace {

// JSON may spell each byte with six.
constexpr size_t kMaxLineBytes = 6 * (client::kMaxKeyBytes + client::kMaxValueBytes) + 1024;

// Sends lines as they are read, and keeps count of what has become of them.
class Importer {
 public:
  explicit Importer(const Arguments& arguments) : form_{.hex = arguments.hex} {}

  [[nodiscard]] bool has_failed() const { return failed_; }
  [[nodiscard]] uint64_t stored() const { return stored_; }
  [[nodiscard]] uint64_t expired() const { return expired_; }

  absl::Status Send(client::Client& client, std::string_view line, uint64_t number) {
    if (IsBlankLine(line)) return absl::OkStatus();
    if (!std::exchange(knows_form_, true)) form_.json = IsJsonLine(line);
    absl::StatusOr<ParsedEntry> entry = ParseEntryLine(line, form_);
    if (!entry.ok()) return entry.status();
    client::Operation put = client::Operation::Put(std::move(entry->key), std::move(entry->value));
    if (absl::Status invalid = client::Validate(put); !invalid.ok()) return invalid;
    if (const uint64_t expiry = entry->expire_unix_millis; expiry != 0) {
      const auto now = static_cast<uint64_t>(absl::ToUnixMillis(absl::Now()));
      if (expiry <= now) {
        ++expired_;
        return absl::OkStatus();
      }
      put.ttl = std::chrono::milliseconds(std::min<uint64_t>(expiry - now, INT64_MAX));
    }
    client.PutAsync(std::move(put.key), std::move(put.value),
                    [this, number](const absl::StatusOr<uint64_t>& version) {
                      if (version.ok()) ++stored_;
                      if (!version.ok()) Fail(number, version.status());
                    },
                    {.ttl = put.ttl});
    return absl::OkStatus();
  }

  // The earliest line counts. Answers come in order, but a timeout may pass them.
  void Fail(uint64_t number, absl::Status error) {
    const std::scoped_lock lock(mutex_);
    if (failed_.exchange(true) && failed_line_ < number) return;
    failed_line_ = number;
    error_ = std::move(error);
    stored_before_ = stored_;
  }

  // Once every put is answered.
  absl::Status Failure(const std::string& name, bool was_sent) {
    const std::scoped_lock lock(mutex_);
    const uint64_t before = was_sent ? stored_before_ : stored();
    const std::string after =
        stored() > before ? absl::StrCat(", and ", stored() - before, " after it") : "";
    return client::WithContext(
        absl::StrCat(name, ", line ", failed_line_, " (", FormatCount(before, "key"),
                     " stored before it", after, ")"),
        error_);
  }
  [[nodiscard]] uint64_t failed_line() const { return failed_line_; }

 private:
  LineForm form_;
  bool knows_form_ = false;
  uint64_t expired_ = 0;
  std::atomic<uint64_t> stored_ = 0;
  std::atomic<bool> failed_ = false;

  std::mutex mutex_;
  uint64_t failed_line_ = 0;
  uint64_t stored_before_ = 0;
  absl::Status error_;
};

}  // namespace

Outcome RunImport(const Arguments& arguments, Output& output) {
  const auto lines = LineReader::Open(arguments.file, kMaxLineBytes);
  if (!lines.ok()) return lines.status();
  LineReader& reader = **lines;
  Importer importer(arguments);
  client::Options connection = arguments.connection;
  connection.max_pending_bytes = size_t{16} << 20;
  auto client = client::Client::Create(connection);
  if (!client.ok()) return client.status();

  ProgressBar bar;
  client::Deadline next_bar = client::Clock::now();
  uint64_t bad_line = 0;
  while (!importer.has_failed()) {
    const absl::StatusOr<std::optional<std::string_view>> line = reader.Next();
    if (line.ok() && !line->has_value()) break;
    const absl::Status sent =
        line.ok() ? importer.Send(**client, line->value_or(""), reader.line_number())
                  : line.status();
    if (!sent.ok()) importer.Fail(bad_line = reader.line_number(), sent);
    if (client::Clock::now() < next_bar) continue;
    bar.Show(reader.percent(), FormatCount(importer.stored(), "key"));
    next_bar = client::DeadlineAfter(std::chrono::milliseconds(100));
  }
  client->reset();  // waits for every put
  bar.Erase();
  if (importer.has_failed())
    return importer.Failure(reader.name(), importer.failed_line() != bad_line);

  if (arguments.json) {
    output.Write(absl::StrCat("{\"stored\":", importer.stored(),
                              ",\"expired\":", importer.expired(), "}\n"));
  } else {
    const std::string left_out =
        importer.expired() > 0 ? absl::StrCat("; ", importer.expired(), " had expired") : "";
    output.Write(absl::StrCat(FormatCount(importer.stored(), "key"), " stored", left_out, "\n"));
  }
  return ExitStatus::kFine;
}

}  // namespace pangolin::ctl
