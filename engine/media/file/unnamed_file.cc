#include "engine/media/file/unnamed_file.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstdio>
#include <cstdlib>
#include <filesystem>

#include "engine/base/status.h"

namespace pangolin {

UnnamedFile::~UnnamedFile() {
  if (!temporary_path_.empty()) unlink(temporary_path_.c_str());
}

std::string UnnamedFile::Folder() const {
  const std::filesystem::path folder = std::filesystem::path(path_).parent_path();
  return folder.empty() ? "." : folder.string();
}

absl::StatusOr<Descriptor> UnnamedFile::Create() {
  Descriptor fd = OpenDescriptor(Folder(), O_TMPFILE | O_RDWR, S_IRUSR | S_IWUSR);
  if (fd.valid()) return fd;
  // A kernel that does not know O_TMPFILE sees an attempt to write to a folder.
  if (errno == EOPNOTSUPP || errno == EISDIR) return CreateUnderTemporaryName();
  return FileError("create", path_);
}

absl::StatusOr<Descriptor> UnnamedFile::CreateUnderTemporaryName() {
  std::string name = path_ + ".creating-XXXXXX";
  ReserveStandardStreams();
  const int made = mkostemp(name.data(), O_CLOEXEC);
  if (made >= 0) temporary_path_ = std::move(name);
  Descriptor fd = AboveStandardDescriptors(made);
  if (!fd.valid()) return FileError("create", path_);
  return fd;
}

absl::Status UnnamedFile::Link(const Descriptor& fd) {
  const char* path = path_.c_str();
  if (temporary_path_.empty()) {
    // AT_EMPTY_PATH would need a capability.
    if (linkat(AT_FDCWD, fd.ProcPath().c_str(), AT_FDCWD, path, AT_SYMLINK_FOLLOW) != 0) {
      return FileError("create", path_);
    }
  } else if (renameat2(AT_FDCWD, temporary_path_.c_str(), AT_FDCWD, path, RENAME_NOREPLACE) != 0) {
    // NFS has links but no RENAME_NOREPLACE; FAT has the reverse.
    if (errno == EEXIST || link(temporary_path_.c_str(), path) != 0) {
      return FileError("create", path_);
    }
    unlink(temporary_path_.c_str());
  }
  temporary_path_.clear();
  return absl::OkStatus();
}

absl::Status UnnamedFile::Publish(const Descriptor& fd) {
  const Descriptor folder = OpenDescriptor(Folder(), O_RDONLY | O_DIRECTORY);
  if (!folder.valid()) return FileError("open the folder of", path_);
  if (fsync(fd.get()) != 0) return FileError("sync", path_);
  PGL_RETURN_IF_ERROR(Link(fd));
  // The link count is in the inode and the name in the folder; neither sync implies the other.
  if (fsync(fd.get()) == 0 && fsync(folder.get()) == 0) return absl::OkStatus();
  absl::Status failure = FileError("sync the name of", path_);
  unlink(path_.c_str());
  return failure;
}

}  // namespace pangolin
