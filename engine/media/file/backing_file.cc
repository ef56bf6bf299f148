#include "engine/media/file/backing_file.h"

#include <fcntl.h>
#include <libpmem2.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/file/block_map.h"

namespace pangolin {
namespace {

constexpr uint64_t kStatBlockBytes = 512;

struct Pmem2Deleter {
  void operator()(pmem2_source* source) const { pmem2_source_delete(&source); }
  void operator()(pmem2_badblock_context* list) const { pmem2_badblock_context_delete(&list); }
};
using Pmem2Source = std::unique_ptr<pmem2_source, Pmem2Deleter>;
using BadBlockList = std::unique_ptr<pmem2_badblock_context, Pmem2Deleter>;

absl::Status Pmem2Status(int result, const char* action, const BackingFile& file) {
  if (result == 0) return absl::OkStatus();
  const std::string what = absl::StrCat("cannot ", action, " ", file.path(), ": ");
  if (result == PMEM2_E_NOSUPP) {
    return absl::UnimplementedError(what + "the platform does not offer it");
  }
  if (result == PMEM2_E_DAX_REGION_NOT_FOUND) {
    return absl::UnimplementedError(what + "it is not on an NVDIMM");
  }
  const bool denied = result == -EACCES || result == -EPERM;
  return {denied ? absl::StatusCode::kPermissionDenied : absl::StatusCode::kUnavailable,
          what + pmem2_errormsg()};
}

absl::StatusOr<Pmem2Source> OpenPmem2Source(const BackingFile& file) {
  ReserveStandardStreams();  // libpmem2 opens files in /sys, and devices
  pmem2_source* source = nullptr;
  PGL_RETURN_IF_ERROR(Pmem2Status(pmem2_source_from_fd(&source, file.fd().get()), "examine", file));
  return Pmem2Source(source);
}

// libpmem2 gives an empty bad-block list for a file on an ordinary disk, which would read as a
// clean bill of health. Asking for the NUMA node fails there.
absl::StatusOr<Pmem2Source> OpenNvdimmSource(const BackingFile& file, const char* action) {
  PGL_ASSIGN_OR_RETURN(Pmem2Source source, OpenPmem2Source(file));
  int node = 0;
  PGL_RETURN_IF_ERROR(Pmem2Status(pmem2_source_numa_node(source.get(), &node), action, file));
  return source;
}

constexpr const char* kReadBadBlocks = "read the bad-block list of";

absl::StatusOr<BadBlockList> OpenBadBlockList(const BackingFile& file) {
  PGL_ASSIGN_OR_RETURN(const Pmem2Source source, OpenNvdimmSource(file, kReadBadBlocks));
  pmem2_badblock_context* list = nullptr;
  PGL_RETURN_IF_ERROR(
      Pmem2Status(pmem2_badblock_context_new(&list, source.get()), kReadBadBlocks, file));
  return BadBlockList(list);
}

// Where a file may lack blocks, and how many bytes of them at least.
struct Wanting {
  std::vector<Range> ranges;
  uint64_t bytes = 0;
};

// XFS and OpenZFS want as much free space as fallocate is asked for, even over blocks that the file
// has. So it is asked for the holes alone, or where those are unknown, for a slice at a time.
Wanting FindWanting(const Descriptor& fd, const struct stat& info, int64_t file_system,
                    Range range) {
  constexpr uint64_t kSliceBytes = 64 * kMiB;
  Wanting wanting;
  if (std::optional<BlockMap> map = MapBlocks(fd, range)) {
    wanting.ranges = std::move(map->holes);
    for (const Range hole : wanting.ranges) wanting.bytes += hole.length;
    return wanting;
  }
  const uint64_t length_bytes = info.st_size;
  const uint64_t held_bytes = info.st_blocks * kStatBlockBytes;
  // tmpfs would visit every page. Elsewhere st_blocks counts extent trees too, and can hide a hole.
  if (file_system == TMPFS_MAGIC && range.end() <= length_bytes && length_bytes <= held_bytes) {
    return wanting;
  }
  wanting.bytes = range.end() - std::min(range.end(), held_bytes);
  for (uint64_t at = range.offset; at < range.end(); at += kSliceBytes) {
    wanting.ranges.push_back(range.Intersect({at, kSliceBytes}));
  }
  return wanting;
}

}  // namespace

absl::StatusOr<std::unique_ptr<BackingFile>> BackingFile::Adopt(Descriptor fd, std::string path) {
  auto file = std::make_unique<BackingFile>(std::move(fd), std::move(path));
  struct stat info = {};
  struct statfs disk = {};
  if (fstat(file->fd_.get(), &info) != 0 || fstatfs(file->fd_.get(), &disk) != 0) {
    return FileError("examine", file->path_);
  }
  file->file_system_ = disk.f_type;
  file->size_ = info.st_size;
  file->is_device_ = !S_ISREG(info.st_mode);
  if (file->is_device_) {
    PGL_ASSIGN_OR_RETURN(const Pmem2Source source, OpenPmem2Source(*file));
    size_t size_bytes = 0;
    PGL_RETURN_IF_ERROR(
        Pmem2Status(pmem2_source_size(source.get(), &size_bytes), "find the size of", *file));
    file->size_ = size_bytes;
    PGL_RETURN_IF_ERROR(
        Pmem2Status(pmem2_source_alignment(source.get(), &file->mapping_unit_bytes_),
                    "find the alignment of", *file));
  }
  return file;
}

absl::Status BackingFile::Allocate(Range range) {
  struct stat info = {};
  struct statfs disk = {};
  if (fstat(fd_.get(), &info) != 0 || fstatfs(fd_.get(), &disk) != 0) {
    return FileError("examine", path_);
  }
  const uint64_t size_bytes = range.end();
  const uint64_t length_bytes = info.st_size;
  if (range.length == 0) return absl::OkStatus();
  const Wanting wanting = FindWanting(fd_, info, file_system_, range);
  // A doomed fallocate fills the disk, for everybody, before it fails.
  const uint64_t free_bytes = disk.f_bavail * disk.f_frsize;
  if (disk.f_blocks != 0 && wanting.bytes > free_bytes) {
    return absl::ResourceExhaustedError(absl::StrCat("the disk is too full for ", path_,
                                                     ": it needs ", wanting.bytes,
                                                     " more bytes and ", free_bytes, " are free"));
  }
  if (size_bytes > length_bytes && size_bytes > LargestFileBytes()) {
    return absl::ResourceExhaustedError(absl::StrCat("cannot make ", path_, " ", size_bytes,
                                                     " bytes long: the limit on a file's size is ",
                                                     LargestFileBytes(), " bytes"));
  }
  for (const Range part : wanting.ranges) PGL_RETURN_IF_ERROR(AllocateRange(part));
  // A crash can leave blocks past the end of a file, which are no hole and yet add no length.
  if (size_bytes > length_bytes) PGL_RETURN_IF_ERROR(AllocateRange({size_bytes - 1, 1}));
  size_ = std::max(size(), size_bytes);
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> BackingFile::Extend(Range added) {
  if (is_device_) {
    if (added.end() <= size()) return size();
    return absl::ResourceExhaustedError(
        absl::StrCat("the device ", path_, " has only ", size(), " bytes"));
  }
  // Extending a file that has been cut short would pass zeros off as what it lost.
  PGL_RETURN_IF_ERROR(CheckNotTruncated(RoundDown(size(), kPageBytes)));
  struct stat info = {};
  if (fstat(fd_.get(), &info) != 0) return FileError("examine", path_);
  if (absl::Status status = Allocate(added); !status.ok()) {
    UndoExtend(info.st_size);
    return status;
  }
  size_ = std::max(size(), added.end());
  return info.st_size;
}

// If this fails the file stays longer than its pool, as after a crash.
void BackingFile::UndoExtend(uint64_t length_before) {
  size_ = std::min(size(), length_before);
  (void)TEMP_FAILURE_RETRY(ftruncate(fd_.get(), static_cast<off_t>(length_before)));
}

// The kernel reports a write error once to each open file. A sync through ours could take one from
// a commit's sync, which would then succeed.
absl::Status BackingFile::SyncSize() const {
  if (is_device_) return absl::OkStatus();
  const Descriptor own = OpenDescriptor(fd_.ProcPath(), O_RDWR);
  if (!own.valid()) return absl::FailedPreconditionError(FileError("reopen", path_).message());
  if (fsync(own.get()) == 0) return absl::OkStatus();
  return absl::UnavailableError(FileError("sync", path_).message());
}

absl::Status BackingFile::AllocateRange(Range range) const {
  int error = EINTR;
  while (error == EINTR) {
    error = posix_fallocate(fd_.get(), static_cast<off_t>(range.offset),
                            static_cast<off_t>(range.length));
  }
  if (error == ENOSPC || error == EDQUOT) {
    return FileError("allocate space, as the disk is full, for", path_, error);
  }
  if (error == EFBIG) {
    return absl::ResourceExhaustedError(FileError("allocate space for", path_, error).message());
  }
  return error == 0 ? absl::OkStatus() : FileError("allocate space for", path_, error);
}

absl::Status BackingFile::CheckNotTruncated(uint64_t page) const {
  if (is_device_) return absl::OkStatus();
  struct stat info = {};
  if (fstat(fd_.get(), &info) != 0) return FileError("examine", path_);
  if (static_cast<uint64_t>(info.st_size) >= std::min(size(), page + kPageBytes)) {
    return absl::OkStatus();
  }
  return absl::OutOfRangeError(absl::StrCat(path_, " was truncated from ", size(), " to ",
                                            info.st_size, " bytes while in use"));
}

absl::Status BackingFile::ReplacePage(uint64_t page) const {
  PGL_RETURN_IF_ERROR(CheckNotTruncated(page));
  return is_device_ ? ReplaceDevicePage(page) : ReplaceFilePage(page);
}

// A store does not clear poison, and pwrite does so only where firmware can. So the page gets a
// new block. If the fault came from a hole on a full disk, allocating says so.
// Where firmware cannot clear it, the freed block stays bad for whatever the file system uses it
// for next, and ext4 goes read-only if that is its own metadata.
absl::Status BackingFile::ReplaceFilePage(uint64_t page) const {
  const Range range = Range{page, kPageBytes}.Intersect({0, size()});
  const auto offset = static_cast<off_t>(page);
  if (TEMP_FAILURE_RETRY(fallocate(fd_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                                   kPageBytes)) == 0) {
    return AllocateRange(range);
  }
  if (errno != EOPNOTSUPP) return FileError("free a bad block of", path_);
  // Without holes all that is left is to overwrite the block, which makes a disk remap it.
  const Page zeros = {};
  if (TEMP_FAILURE_RETRY(pwrite(fd_.get(), zeros.data(), range.length, offset)) < 0) {
    return FileError("overwrite a bad block of", path_);
  }
  return absl::OkStatus();
}

// Only firmware can clear a device's poison, and only root may ask it to. Firmware need not offer
// the command at all, so it is not troubled for a page that the kernel does not list.
absl::Status BackingFile::ReplaceDevicePage(uint64_t page) const {
  PGL_ASSIGN_OR_RETURN(const std::vector<uint64_t> listed, ListBadPages());
  if (!std::ranges::binary_search(listed, page)) return absl::OkStatus();
  PGL_ASSIGN_OR_RETURN(const BadBlockList list, OpenBadBlockList(*this));
  const pmem2_badblock block = {.offset = page, .length = kPageBytes};
  return Pmem2Status(pmem2_badblock_clear(list.get(), &block), "clear a bad block of", *this);
}

absl::StatusOr<std::vector<uint64_t>> BackingFile::ListBadPages() const {
  PGL_ASSIGN_OR_RETURN(const BadBlockList list, OpenBadBlockList(*this));
  std::vector<uint64_t> pages;
  pmem2_badblock block = {};
  int result = 0;
  while ((result = pmem2_badblock_next(list.get(), &block)) == 0) {
    const Range bad = PagesOf({block.offset, block.length}).Intersect({0, size()});
    for (uint64_t page = bad.offset; page < bad.end(); page += kPageBytes) pages.push_back(page);
  }
  if (result != PMEM2_E_NO_BAD_BLOCK_FOUND) return Pmem2Status(result, kReadBadBlocks, *this);
  std::ranges::sort(pages);
  pages.erase(std::unique(pages.begin(), pages.end()), pages.end());
  return pages;
}

// It is normal for this to be unsupported, or to need a privilege that we lack.
absl::StatusOr<uint64_t> BackingFile::UnsafeShutdownCount() const {
  const char* action = "read the unsafe-shutdown count of";
  PGL_ASSIGN_OR_RETURN(const Pmem2Source source, OpenNvdimmSource(*this, action));
  uint64_t count = 0;
  PGL_RETURN_IF_ERROR(Pmem2Status(pmem2_source_device_usc(source.get(), &count), action, *this));
  return count;
}

}  // namespace pangolin
