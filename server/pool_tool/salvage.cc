// The verb that copies what is left of a damaged pool into a new one.

#include <fcntl.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <filesystem>
#include <iostream>
#include <memory>
#include <system_error>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "server/common/stores.h"
#include "server/pool_tool/commands.h"

namespace pangolin::server {
namespace {

// A signal handler can reach nothing but a global.
std::atomic<const char*> path_to_remove = nullptr;

extern "C" void RemoveDraftAndDie(int signal) {
  if (const char* path = path_to_remove; path != nullptr) (void)unlink(path);
  (void)std::signal(signal, SIG_DFL);
  (void)std::raise(signal);
}

absl::Status SystemError(const std::string& action) {
  return absl::UnavailableError(
      absl::StrCat("cannot ", action, ": ", std::generic_category().message(errno)));
}

// Durably renames, and never replaces a file.
absl::Status Publish(const std::string& draft, const std::string& path) {
  // Some file systems lack the flag, and others lack links.
  if (renameat2(AT_FDCWD, draft.c_str(), AT_FDCWD, path.c_str(), RENAME_NOREPLACE) != 0 &&
      (errno != EINVAL || link(draft.c_str(), path.c_str()) != 0)) {
    return SystemError("create " + path);
  }
  const std::string folder = std::filesystem::absolute(path).parent_path();
  const int fd = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (fd < 0) return SystemError("open " + folder);
  const absl::Cleanup close_folder = [fd] { close(fd); };
  return fsync(fd) == 0 ? absl::OkStatus() : SystemError("sync " + folder);
}

absl::StatusOr<SalvageReport> CopyInto(Pool& from, const std::string& path, uint64_t size_bytes,
                                       const PoolFormat& format) {
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> to,
                       CreateStore(path, size_bytes, format, {}, OfflineStoreOptions()));
  absl::StatusOr<SalvageReport> report = Store::Salvage(from, *to);
  const absl::Status status = report.ok() ? to->Close() : report.status();
  if (status.ok()) return report;
  return absl::Status(
      status.code(),
      absl::StrCat("salvage failed: ", status.message(),
                   absl::IsResourceExhausted(status) ? " (give a larger --size)" : "",
                   IsDevice(path) ? "; the device holds an incomplete pool: erase it" : ""));
}

// Works under another name, so that not even a power cut leaves a partial pool at `path`.
absl::StatusOr<SalvageReport> CopyIntoFile(Pool& from, const std::string& path, uint64_t size_bytes,
                                           const PoolFormat& format) {
  std::error_code ignored;
  if (std::filesystem::exists(std::filesystem::symlink_status(path, ignored))) {
    return absl::AlreadyExistsError(absl::StrCat(path, " already exists"));
  }
  const std::string draft = absl::StrCat(path, ".incomplete-", getpid());
  path_to_remove = draft.c_str();
  const absl::Cleanup remove_draft = [&draft] {
    (void)unlink(draft.c_str());
    path_to_remove = nullptr;
  };
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) {
    // Under nohup a hang-up must stay ignored.
    if (std::signal(signal, RemoveDraftAndDie) == SIG_IGN) (void)std::signal(signal, SIG_IGN);
  }
  PGL_ASSIGN_OR_RETURN(const SalvageReport report, CopyInto(from, draft, size_bytes, format));
  PGL_RETURN_IF_ERROR(Publish(draft, path));
  return report;
}

}  // namespace

absl::StatusOr<ExitStatus> RunSalvage(const std::string& path, const std::string& new_path,
                                      uint64_t size_bytes, const FormatFlags& format) {
  // The strict open comes first only to learn whether the log is whole, and say so if it is not.
  absl::StatusOr<std::unique_ptr<Pool>> opened = Pool::Open(path, {.dry_run = true});
  const bool log_lost = absl::IsDataLoss(opened.status());
  if (log_lost) opened = Pool::Open(path, {.dry_run = true, .accept_log_loss = true});
  PGL_RETURN_IF_ERROR(opened.status());
  Pool& from = **opened;

  const PoolStatus old = from.GetStatus();
  if (size_bytes == 0 && !IsDevice(new_path)) size_bytes = old.space.pool_bytes;
  const PoolFormat new_format = format.Over(old.format);
  PGL_ASSIGN_OR_RETURN(const SalvageReport report,
                       IsDevice(new_path) ? CopyInto(from, new_path, size_bytes, new_format)
                                          : CopyIntoFile(from, new_path, size_bytes, new_format));

  std::cout << "copied " << report.records_copied << " records to " << new_path << '\n';
  if (report.records_incomplete > 0) {
    std::cout << report.records_incomplete << " records were left out: part of the value is lost\n";
  }
  if (report.objects_lost > 0) {
    std::cout << report.objects_lost << " objects were beyond repair: keys may be missing\n";
  }
  if (log_lost) std::cout << "part of the log was lost: some keys may have older values\n";
  const bool whole = report.records_incomplete == 0 && report.objects_lost == 0 && !log_lost;
  return whole ? ExitStatus::kFine : ExitStatus::kDataLoss;
}

}  // namespace pangolin::server
