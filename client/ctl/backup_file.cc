#include "client/ctl/backup_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <tuple>

#include <absl/strings/str_cat.h>

#include "client/ctl/console.h"

namespace pangolin::ctl {
namespace {

std::atomic<const char*> remove_on_signal = nullptr;

void RemoveAndDie(int signal) {
  if (const char* path = remove_on_signal.load()) unlink(path);
  std::ignore = std::signal(signal, SIG_DFL);
  std::ignore = std::raise(signal);
}

void CatchEndingSignals() {
  for (const int signal : {SIGHUP, SIGINT, SIGQUIT, SIGTERM}) {
    // Under nohup, a hang-up must stay harmless.
    if (std::signal(signal, RemoveAndDie) == SIG_IGN) std::ignore = std::signal(signal, SIG_IGN);
  }
}

absl::Status NameTaken(const std::string& path) {
  return absl::AlreadyExistsError(
      path + " exists, and a backup never replaces a file; name a new one, or - for a pipe");
}

// Pipes, and the folders of some file systems, have nothing to sync and say EINVAL.
bool SyncIfPossible(int descriptor) { return fsync(descriptor) == 0 || errno == EINVAL; }

}  // namespace

absl::StatusOr<std::unique_ptr<BackupFile>> BackupFile::Create(const std::string& path) {
  std::unique_ptr<BackupFile> backup(new BackupFile());
  if (path == "-") {
    if (isatty(STDOUT_FILENO) != 0) {
      return absl::InvalidArgumentError("a backup is not text; redirect it, or name a file");
    }
    backup->path_ = "standard output";
    backup->file_ = dup(STDOUT_FILENO);
    if (backup->file_ < 0) return SystemError("write to", backup->path_, errno);
    return backup;
  }
  struct stat info = {};
  const int error = lstat(path.c_str(), &info) == 0 ? 0 : errno;
  if (path.empty() || path.ends_with('/') || (error == 0 && S_ISDIR(info.st_mode))) {
    return absl::InvalidArgumentError("'" + path + "' is no name for a file; name a new one");
  }
  if (error == 0) return NameTaken(path);
  if (error != ENOENT) return SystemError("create", path, error);
  backup->path_ = path;
  if (absl::Status failed = backup->OpenUnnamed(); !failed.ok()) return failed;
  return backup;
}

absl::Status BackupFile::OpenUnnamed() {
  const std::filesystem::path folder = std::filesystem::path(path_).remove_filename() / ".";
  folder_ = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (folder_ < 0) return SystemError("open the folder of", path_, errno);
  // Only /proc can give a name to a file that has none.
  if (access("/proc/self/fd", X_OK) == 0) {
    file_ = openat(folder_, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (file_ >= 0) return absl::OkStatus();
  }
  // Any cause but the lack of O_TMPFILE shows again here.
  CatchEndingSignals();
  temporary_ = folder / ".pangolin-partial-XXXXXX";
  remove_on_signal = temporary_.c_str();
  file_ = mkostemp(temporary_.data(), O_CLOEXEC);
  return file_ >= 0 ? absl::OkStatus() : SystemError("create", path_, errno);
}

BackupFile::~BackupFile() {
  if (file_ >= 0) {
    // NFS keeps a file that is removed while open, under another name.
    close(file_);
    if (!temporary_.empty()) unlink(temporary_.c_str());
  }
  remove_on_signal = nullptr;
  if (folder_ >= 0) close(folder_);
}

absl::Status BackupFile::Append(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t length = TEMP_FAILURE_RETRY(write(file_, bytes.data(), bytes.size()));
    if (length < 0) return SystemError("write to", path_, errno);
    bytes.remove_prefix(length);
  }
  return absl::OkStatus();
}

bool BackupFile::Name() {
  if (temporary_.empty()) {
    const std::string self = absl::StrCat("/proc/self/fd/", file_);
    return linkat(AT_FDCWD, self.c_str(), AT_FDCWD, path_.c_str(), AT_SYMLINK_FOLLOW) == 0;
  }
  // FAT has no links, and NFS no rename that spares what is there.
  const char* from = temporary_.c_str();
  if (renameat2(AT_FDCWD, from, AT_FDCWD, path_.c_str(), RENAME_NOREPLACE) == 0) return true;
  if (link(from, path_.c_str()) != 0) return false;
  unlink(from);
  return true;
}

absl::Status BackupFile::Commit() {
  const bool is_named = folder_ >= 0;
  if (is_named ? fsync(file_) != 0 : !SyncIfPossible(file_)) {
    return SystemError("sync", path_, errno);
  }
  if (!is_named) return absl::OkStatus();
  if (!Name()) return errno == EEXIST ? NameTaken(path_) : SystemError("create", path_, errno);
  if (SyncIfPossible(folder_)) return absl::OkStatus();
  // A name that a power cut could take away must not pass for a backup.
  const int error = errno;
  unlink(path_.c_str());
  return SystemError("sync the folder of", path_, error);
}

}  // namespace pangolin::ctl
