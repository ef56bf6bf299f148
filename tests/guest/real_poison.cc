#include "tests/guest/real_poison.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <cstring>
#include <fstream>

#include <absl/functional/function_ref.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/mapping.h"

namespace pangolin::test {
namespace {

constexpr uint64_t kSectorBytes = 512;

// Maps the file without taking its lock, since a daemon may hold that.
absl::Status WithMappedPage(const std::string& path, uint64_t page,
                            absl::FunctionRef<absl::Status(std::byte*)> use) {
  PGL_RETURN_IF_ERROR(CheckInGuest());
  Descriptor fd(open(path.c_str(), O_RDWR));
  if (!fd.valid()) return FileError("open", path);
  PGL_ASSIGN_OR_RETURN(const auto file, BackingFile::Adopt(std::move(fd), path));
  PGL_ASSIGN_OR_RETURN(const auto mapping, Mapping::Map(*file, Mapping::Mode::kReadWrite));
  PGL_CHECK(page % kPageBytes == 0 && page < file->size());
  return use(mapping->base() + page);
}

absl::Status AdvisePage(std::byte* address, int advice, const std::string& path) {
  return madvise(address, kPageBytes, advice) == 0 ? absl::OkStatus() : FileError("poison", path);
}

}  // namespace

absl::Status CheckInGuest() {
  std::string command_line;
  std::getline(std::ifstream("/proc/cmdline"), command_line);
  if (absl::StrContains(command_line, "pangolin.guest")) return absl::OkStatus();
  return absl::FailedPreconditionError("real memory is poisoned only under tests/guest/dax-vm");
}

absl::Status ListAsBadBlock(const std::string& path, uint64_t page) {
  PGL_RETURN_IF_ERROR(CheckInGuest());
  const Descriptor fd(open(path.c_str(), O_RDONLY));
  struct stat info = {};
  if (!fd.valid() || fstat(fd.get(), &info) != 0) return FileError("open", path);

  alignas(fiemap) std::array<std::byte, sizeof(fiemap) + sizeof(fiemap_extent)> request = {};
  auto* map = reinterpret_cast<fiemap*>(request.data());
  map->fm_start = page;
  map->fm_length = kPageBytes;
  map->fm_extent_count = 1;
  if (ioctl(fd.get(), FS_IOC_FIEMAP, map) != 0) return FileError("find the blocks of", path);
  if (map->fm_mapped_extents == 0) return absl::NotFoundError("that page is a hole");
  const auto extent = LoadAs<fiemap_extent>(&request[sizeof(fiemap)]);
  const uint64_t sector = (extent.fe_physical + page - extent.fe_logical) / kSectorBytes;

  const std::string list =
      absl::StrCat("/sys/dev/block/", major(info.st_dev), ":", minor(info.st_dev), "/badblocks");
  std::ofstream out(list);
  out << sector << " " << kPageBytes / kSectorBytes << std::endl;
  return out ? absl::OkStatus() : FileError("write", list);
}

absl::Status RaiseMachineCheck(const std::string& path, uint64_t page) {
  return WithMappedPage(
      path, page, [&](std::byte* address) { return AdvisePage(address, MADV_HWPOISON, path); });
}

absl::Status FailPage(const std::string& path, uint64_t page) {
  return WithMappedPage(path, page, [&](std::byte* address) {
    // MADV_HWPOISON needs the page in our page table, and a listed page cannot be put there.
    PGL_RETURN_IF_ERROR(AdvisePage(address, MADV_POPULATE_READ, path));
    PGL_RETURN_IF_ERROR(ListAsBadBlock(path, page));
    return AdvisePage(address, MADV_HWPOISON, path);
  });
}

absl::Status OverwritePage(const std::string& path, uint64_t page) {
  return WithMappedPage(path, page, [](std::byte* address) {
    if (Guarded([address] { std::memset(address, 0xa5, kPageBytes); })) return absl::OkStatus();
    return absl::FailedPreconditionError("that page faults");
  });
}

}  // namespace pangolin::test
