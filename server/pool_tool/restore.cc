// The verb that loads a backup into a new pool.

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <iostream>
#include <span>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>
#include <absl/time/time.h>
#include <pangolin/backup.h>

#include "engine/base/status.h"
#include "server/common/describe.h"
#include "server/pool_tool/commands.h"

namespace pangolin::server {
namespace {

// Redraws one line on a terminal, and clears it at the end.
class RestoreMeter {
 public:
  RestoreMeter() = default;
  RestoreMeter(const RestoreMeter&) = delete;
  RestoreMeter& operator=(const RestoreMeter&) = delete;
  ~RestoreMeter() {
    if (next_percent_ > 0) std::cerr << "\r\033[K";
  }

  void Show(const BackupProgress& progress) {
    const uint64_t percent =
        progress.keys_copied * 100 / std::max({progress.keys_expected, progress.keys_copied, 1UL});
    if (!on_terminal_ || percent < next_percent_) return;
    next_percent_ = percent + 1;
    std::cerr << absl::StrCat("\rrestoring: ", percent, "% of ", progress.keys_expected, " keys");
  }

 private:
  bool on_terminal_ = isatty(STDERR_FILENO) == 1;
  uint64_t next_percent_ = 0;
};

absl::StatusOr<RestoreReport> RestoreFrom(int fd, const std::string& new_path,
                                          RestoreOptions options) {
  RestoreMeter meter;
  options.on_progress = [&](const BackupProgress& progress) { meter.Show(progress); };
  const auto read_some = [&](std::span<char> out) -> absl::StatusOr<size_t> {
    const ssize_t got = TEMP_FAILURE_RETRY(read(fd, out.data(), out.size()));
    if (got < 0) return absl::ErrnoToStatus(errno, "cannot read the backup");
    return got;
  };
  return Restore(read_some, new_path, options);
}

void PrintWhatWasLeftOut(const RestoreReport& report) {
  const BackupProgress& totals = report.totals;
  for (const std::string& key : report.lost_keys) {
    std::cout << "lost key " << DescribeKey(key) << '\n';
  }
  for (const auto& [first, end] : report.lost_ranges) {
    std::cout << "lost any keys " << DescribeRange(first, end) << '\n';
  }
  if (std::max(totals.keys_lost, totals.lost_index_nodes) > RestoreReport::kMaxNamed) {
    std::cout << "(more are not shown)\n";
  }
  if (totals.keys_lost > 0) {
    std::cout << "the backup left out " << totals.keys_lost << " keys that were beyond repair\n";
  }
  if (totals.lost_index_nodes > 0) {
    std::cout << "the backup may lack keys in " << totals.lost_index_nodes
              << " ranges; a scrub of the old pool finds those whose records are whole\n";
  }
}

}  // namespace

absl::StatusOr<ExitStatus> RunRestore(const std::string& file, const std::string& new_path,
                                      uint64_t size_bytes, const FormatFlags& format) {
  const int fd = file == "-" ? dup(STDIN_FILENO) : open(file.c_str(), O_RDONLY | O_CLOEXEC);
  if (fd < 0) return absl::ErrnoToStatus(errno, absl::StrCat("cannot open ", file));
  const absl::Cleanup close_file = [fd] { close(fd); };
  if (isatty(fd) == 1) {
    return absl::InvalidArgumentError("a backup cannot be read from a terminal: name its file");
  }

  const absl::StatusOr<RestoreReport> report =
      RestoreFrom(fd, new_path, {.size_bytes = size_bytes, .format = format.Over({})});
  // Never kDataLoss, whose exit status is kept for a pool that was made.
  if (!report.ok()) {
    return absl::AbortedError(absl::StrCat("cannot restore ", file == "-" ? "standard input" : file,
                                           ": ", report.status().message()));
  }
  const absl::Time taken = absl::FromUnixMillis(static_cast<int64_t>(report->taken_unix_millis));
  std::cout << "restored " << report->totals.keys_copied << " keys to " << new_path
            << ", from a backup of pool " << DescribeKey(report->source_uuid) << " taken at "
            << absl::FormatTime("%Y-%m-%d %H:%M:%S UTC", taken, absl::UTCTimeZone()) << '\n';
  PrintWhatWasLeftOut(*report);
  const bool whole = report->totals.keys_lost == 0 && report->totals.lost_index_nodes == 0;
  return whole ? ExitStatus::kFine : ExitStatus::kDataLoss;
}

}  // namespace pangolin::server
