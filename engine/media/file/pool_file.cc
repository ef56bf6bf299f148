#include "engine/media/file/pool_file.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <atomic>
#include <filesystem>
#include <optional>
#include <system_error>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/disk/disk_media.h"
#include "engine/media/disk/dry_run_media.h"
#include "engine/media/file/backing_file.h"
#include "engine/media/file/file_name.h"
#include "engine/media/file/file_system.h"
#include "engine/media/file/unnamed_file.h"
#include "engine/media/mapped_media.h"
#include "engine/media/mapping.h"

namespace pangolin {
namespace {

bool IsDaxNode(const struct stat& info) {
  if (!S_ISCHR(info.st_mode)) return false;
  const std::string link =
      absl::StrCat("/sys/dev/char/", major(info.st_rdev), ":", minor(info.st_rdev), "/subsystem");
  std::error_code ignored;
  return std::filesystem::read_symlink(link, ignored).filename() == "dax";
}

// The lock belongs to the descriptor, so it ends with the process, however that ends.
absl::StatusOr<std::unique_ptr<BackingFile>> LockAndAdopt(Descriptor fd, const std::string& path,
                                                          PoolFile::Access access) {
  const int kind = access == PoolFile::Access::kDryRun ? LOCK_SH : LOCK_EX;
  if (flock(fd.get(), kind | LOCK_NB) == 0) return BackingFile::Adopt(std::move(fd), path);
  if (errno != EWOULDBLOCK) return FileError("lock", path);
  return absl::FailedPreconditionError(absl::StrCat(path, " is in use by another process"));
}

class MappedPoolFile final : public PoolFile {
 public:
  static absl::StatusOr<std::unique_ptr<PoolFile>> Map(std::unique_ptr<BackingFile> file,
                                                       Access access,
                                                       std::unique_ptr<UnnamedFile> unnamed) {
    const bool dry_run = access == Access::kDryRun;
    PGL_ASSIGN_OR_RETURN(
        std::unique_ptr<Mapping> mapping,
        Mapping::Map(*file, dry_run ? Mapping::Mode::kReadOnly : Mapping::Mode::kReadWrite));
    auto pool_file = std::make_unique<MappedPoolFile>();
    const bool on_disk = mapping->durability() == Durability::kMsync;
    pool_file->mapped_ = on_disk ? MakeCachedFile(*file, std::move(mapping))
                                 : MakePmemMedia(*file, std::move(mapping));
    if (dry_run) {
      pool_file->held_ = MakeDryRunMedia(*file, *pool_file->mapped_);
    } else if (on_disk) {
      pool_file->held_ = MakeDiskMedia(*pool_file->mapped_);
    }
    pool_file->access_ = access;
    pool_file->file_ = std::move(file);
    pool_file->unnamed_ = std::move(unnamed);
    if (pool_file->unnamed_ == nullptr) pool_file->NoteName();
    return pool_file;
  }

  Media& media() override { return held_ != nullptr ? *held_ : *mapped_; }

  absl::Status Allocate(uint64_t pool_bytes) override {
    if (access_ == Access::kDryRun || file_->is_device()) return absl::OkStatus();
    return file_->Allocate({0, pool_bytes});
  }

  absl::Status Publish() override {
    if (unnamed_ == nullptr) {
      return absl::FailedPreconditionError(absl::StrCat(file_->path(), " already has its name"));
    }
    PGL_RETURN_IF_ERROR(unnamed_->Publish(file_->fd()));
    unnamed_.reset();
    NoteName();
    return absl::OkStatus();
  }

  absl::Status CheckInPlace() const override {
    if (named_) PGL_RETURN_IF_ERROR(name_->Check());
    const absl::Status whole = file_->CheckNotTruncated(RoundDown(file_->size(), kPageBytes));
    return absl::IsOutOfRange(whole) ? whole : absl::OkStatus();
  }

  [[nodiscard]] std::string FileSystemWarning() const override {
    return file_->is_device() ? "" : WarningAbout(ExamineFileSystem(*file_));
  }

 private:
  void NoteName() {
    name_.emplace(file_->fd(), file_->path());
    named_ = true;
  }

  Access access_ = Access::kReadWrite;
  std::unique_ptr<UnnamedFile> unnamed_;
  std::unique_ptr<BackingFile> file_;
  std::unique_ptr<Media> mapped_;
  std::unique_ptr<Media> held_;  // in front of it, unless stores go straight to the medium
  std::optional<FileName> name_;
  std::atomic<bool> named_ = false;  // after name_, which another thread checks
};

}  // namespace

absl::StatusOr<std::unique_ptr<PoolFile>> PoolFile::Open(const std::string& path, Access access) {
  // Look first: merely opening a FIFO or another kind of device can block or have effects.
  struct stat info = {};
  if (stat(path.c_str(), &info) != 0) return FileError("open", path);
  if (!S_ISREG(info.st_mode) && !IsDaxNode(info)) {
    return absl::FailedPreconditionError(
        absl::StrCat(path, " is neither a regular file nor a DAX device"));
  }
  Descriptor fd = OpenDescriptor(path, access == Access::kDryRun ? O_RDONLY : O_RDWR);
  if (!fd.valid()) return FileError("open", path);
  PGL_ASSIGN_OR_RETURN(auto file, LockAndAdopt(std::move(fd), path, access));
  return MappedPoolFile::Map(std::move(file), access, nullptr);
}

absl::StatusOr<std::unique_ptr<PoolFile>> PoolFile::CreateUnnamed(const std::string& path,
                                                                  uint64_t size_bytes) {
  struct stat info = {};
  if (lstat(path.c_str(), &info) == 0) return FileError("create", path, EEXIST);
  auto unnamed = std::make_unique<UnnamedFile>(path);
  PGL_ASSIGN_OR_RETURN(Descriptor fd, unnamed->Create());
  PGL_ASSIGN_OR_RETURN(auto file, LockAndAdopt(std::move(fd), path, Access::kReadWrite));
  PGL_RETURN_IF_ERROR(file->Allocate({0, size_bytes}));
  return MappedPoolFile::Map(std::move(file), Access::kReadWrite, std::move(unnamed));
}

bool PoolFile::IsDaxDevice(const std::string& path) {
  struct stat info = {};
  return stat(path.c_str(), &info) == 0 && IsDaxNode(info);
}

}  // namespace pangolin
