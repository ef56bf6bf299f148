#include "engine/media/file/file_name.h"

#include <chrono>
#include <filesystem>
#include <system_error>
#include <thread>

#include <absl/strings/str_cat.h>

namespace pangolin {
namespace {

// `ln -sf` and its like take a name away for a moment.
constexpr std::chrono::milliseconds kSecondLookDelay{100};

bool IsSameFile(const struct stat& one, const struct stat& other) {
  return one.st_dev == other.st_dev && one.st_ino == other.st_ino;
}

}  // namespace

// Symbolic links stay in the path, as a restart would follow them afresh. A device keeps its bytes
// whatever becomes of its node, and a file that was opened with no name has none to lose.
FileName::FileName(const Descriptor& fd, const std::string& path) : fd_(fd) {
  struct stat info = {};
  if (fstat(fd.get(), &info) == 0 && (!S_ISREG(info.st_mode) || info.st_nlink == 0)) return;
  std::error_code ignored;
  path_ = std::filesystem::absolute(path, ignored);
  (void)stat("/", &root_);
}

FileName::Leads FileName::Follow() const {
  struct stat ours = {};
  if (fstat(fd_.get(), &ours) != 0) return Leads::kUnknown;
  struct stat root = {};
  struct stat named = {};
  // After chroot the path means something else.
  if (stat("/", &root) == 0 && IsSameFile(root, root_)) {
    if (stat(path_.c_str(), &named) == 0) {
      return IsSameFile(named, ours) ? Leads::kThere : Leads::kElsewhere;
    }
    if (errno == ENOENT || errno == ENOTDIR || errno == ELOOP) return Leads::kNowhere;
  }
  return ours.st_nlink == 0 ? Leads::kNowhere : Leads::kUnknown;
}

// The kernel follows a rename, but knows of no other hard link once the first is gone.
std::string FileName::PresentName() const {
  std::error_code ignored;
  const std::string name = std::filesystem::read_symlink(fd_.ProcPath(), ignored);
  const bool known = !name.empty() && name != path_ && !name.ends_with(" (deleted)");
  return known ? name : "another name";
}

absl::Status FileName::Check() const {
  if (path_.empty() || Follow() == Leads::kThere) return absl::OkStatus();
  std::this_thread::sleep_for(kSecondLookDelay);
  const Leads leads = Follow();
  struct stat ours = {};
  if (leads == Leads::kThere || leads == Leads::kUnknown || fstat(fd_.get(), &ours) != 0) {
    return absl::OkStatus();
  }
  const bool replaced = leads == Leads::kElsewhere;
  if (ours.st_nlink == 0) {
    return absl::FailedPreconditionError(absl::StrCat(
        path_, replaced ? " was replaced by another file" : " was deleted",
        " while in use, and the data goes when this process ends: to keep it, take a backup "
        "before stopping, and restore that"));
  }
  return absl::FailedPreconditionError(
      absl::StrCat(path_, replaced ? " was replaced by another file" : " was moved or removed",
                   " while in use, so a restart would not find the data, which is now under ",
                   PresentName(), ": put it back, or restart with its new path"));
}

}  // namespace pangolin
