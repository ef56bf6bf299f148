// watch.
#include <pthread.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>

#include "client/ctl/commands.h"
#include "client/ctl/entry_lines.h"
#include "client/ctl/text.h"
#include "client/errors.h"

namespace pangolin::ctl {
namespace {

// By Change::Kind.
constexpr std::array kChangeNames = {"put", "delete", "expire"};

std::string ChangeLine(client::Change change, LineForm form) {
  const char* kind = kChangeNames.at(static_cast<size_t>(change.kind));
  form.keys_only = form.keys_only || change.kind != client::Change::Kind::kPut;
  const std::string entry = EntryLine(std::move(change.key), std::move(change.record), form);
  return form.json ? absl::StrCat(R"({"kind":")", kind, "\",", entry.substr(1))
                   : absl::StrCat(kind, "\t", entry);
}

// The last position, if the output has stopped exactly there.
class Bookmark {
 public:
  // Holds off a signal's report until the page is out, unless its reader is stuck.
  std::unique_lock<std::timed_mutex> Lock() { return std::unique_lock(mutex_); }
  void Set(std::string position, bool has_changes) {
    if (!position.empty() || has_changes) position_ = std::move(position);
  }
  [[nodiscard]] std::string Advice() const {
    return position_.empty() ? "" : "go on with --resume " + absl::BytesToHexString(position_);
  }

  // A watch ends by a signal, which is the moment to say where. Call it before any thread starts.
  static void ReportOnSignal(std::shared_ptr<Bookmark> bookmark) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    std::thread([signals, bookmark = std::move(bookmark)] {
      int signal = 0;
      sigwait(&signals, &signal);
      const bool is_whole =
          bookmark->mutex_.try_lock_for(std::chrono::seconds(1)) && !bookmark->position_.empty();
      Complain(is_whole
                   ? "stopped; " + bookmark->Advice()
                   : "stopped where there is no position; the output is no state of the store");
      std::_Exit(static_cast<int>(is_whole ? ExitStatus::kFine : ExitStatus::kFailure));
    }).detach();
  }

 private:
  std::timed_mutex mutex_;
  std::string position_;
};

}  // namespace

Outcome RunWatch(const Arguments& arguments, Output& output) {
  const auto bookmark = std::make_shared<Bookmark>();
  bookmark->Set(arguments.resume_after, false);
  Bookmark::ReportOnSignal(bookmark);
  const auto client = client::Client::Create(arguments.connection);
  if (!client.ok()) return client.status();
  const client::ScanOptions& scan = arguments.scan;
  const LineForm form{arguments.json, arguments.hex, scan.keys_only};
  std::string printed_position;
  const absl::Status status = (*client)->Watch(
      {scan.start_key, scan.end_key, scan.prefix, arguments.resume_after, arguments.with_existing,
       scan.keys_only},
      [&](client::WatchPage page) {
        const auto lock = bookmark->Lock();
        for (client::Change& change : page.changes) {
          output.Write(ChangeLine(std::move(change), form));
        }
        if (form.json && !page.position.empty() &&
            (std::exchange(printed_position, page.position) != page.position || page.caught_up)) {
          output.Write(absl::StrCat(R"({"position":")", absl::BytesToHexString(page.position),
                                    R"(","caught_up":)", page.caught_up ? "true" : "false", "}\n"));
        }
        output.Flush();
        bookmark->Set(std::move(page.position), !page.changes.empty());
        return !output.failed();
      });
  if (status.ok()) return ExitStatus::kFine;
  const auto lock = bookmark->Lock();
  const std::string advice = absl::IsOutOfRange(status) ? "that is --existing" : bookmark->Advice();
  return advice.empty() ? status : client::WithRemark(status, advice);
}

}  // namespace pangolin::ctl
