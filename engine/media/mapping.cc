#include "engine/media/mapping.h"

#include <libpmem.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <cstdlib>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"

namespace pangolin {
namespace {

bool IsSwitchedOn(const char* variable) {
  const char* text = std::getenv(variable);  // NOLINT(concurrency-mt-unsafe): nothing sets it
  return text != nullptr && std::strtol(text, nullptr, 10) == 1;
}

// PMEM_IS_PMEM_FORCE=1 changes only what libpmem says about a mapping, and PMEM_NO_FLUSH=1 drops
// its flushes. Flushes give an ordinary file no durability, and a DAX device has no msync.
Durability ChooseDurability(const BackingFile& file, bool is_pmem) {
  if (!is_pmem && !file.is_device()) return Durability::kMsync;
  return IsSwitchedOn("PMEM_IS_PMEM_FORCE") || IsSwitchedOn("PMEM_NO_FLUSH")
             ? Durability::kEmulatedPmem
             : Durability::kPmem;
}

// A window may reach past the end of its file. Twice the size keeps the windows of many small steps
// few, but is not taken from a process that is short of addresses.
uint64_t RoomyLength(uint64_t file_bytes) {
  rlimit limit = {};
  const bool scarce = getrlimit(RLIMIT_AS, &limit) != 0 || limit.rlim_cur / 8 < file_bytes;
  return scarce ? file_bytes : 2 * file_bytes;
}

}  // namespace

absl::StatusOr<std::unique_ptr<Mapping>> Mapping::Map(const BackingFile& file, Mode mode,
                                                      const FaultWatch::Rescue* rescue) {
  auto mapping = std::make_unique<Mapping>(file, mode, rescue);
  if (file.size() == 0) return mapping;
  PGL_RETURN_IF_ERROR(mode == Mode::kReadWrite ? mapping->MapWithLibpmem()
                                               : mapping->MapDirectly(file.size()));
  PGL_RETURN_IF_ERROR(mapping->WatchNewest());
  return mapping;
}

absl::Status Mapping::MapWithLibpmem() {
  // No flags: PMEM_FILE_CREATE would resize the file. pmem_map_file opens a path of its own and
  // takes no lock, so it is pointed at the descriptor that holds ours.
  const uint64_t file_bytes = file_.size();
  size_t length_bytes = 0;
  int is_pmem = 0;
  ReserveStandardStreams();
  void* address = pmem_map_file(file_.fd().ProcPath().c_str(), 0, 0, 0, &length_bytes, &is_pmem);
  if (address == nullptr) return FileError("map", file_.path());
  windows_.push_back({static_cast<std::byte*>(address), length_bytes, true});
  if (length_bytes < file_bytes) {
    return absl::OutOfRangeError(absl::StrCat(file_.path(), " was truncated while in use"));
  }
  durability_ = ChooseDurability(file_, is_pmem != 0);
  return absl::OkStatus();
}

// libpmem maps only for writing, and only up to the end of the file. Like it, take a file that
// accepts MAP_SYNC to be on DAX.
absl::Status Mapping::MapDirectly(uint64_t length_bytes) {
  const int fd = file_.fd().get();
  const int protection = mode_ == Mode::kReadWrite ? PROT_READ | PROT_WRITE : PROT_READ;
  const int sharing = mode_ == Mode::kPrivate ? MAP_PRIVATE | MAP_NORESERVE : MAP_SHARED;
  void* address = sharing == MAP_SHARED ? mmap(nullptr, length_bytes, protection,
                                               MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0)
                                        : MAP_FAILED;
  const bool is_dax = address != MAP_FAILED;
  // Without MAP_SYNC a flush would not make the file system's record of a block durable.
  if (!is_dax && durability_ != Durability::kPmem) {
    address = mmap(nullptr, length_bytes, protection, sharing, fd, 0);
  }
  if (address == MAP_FAILED) {
    return FileError(errno == ENOMEM ? "find address space (see ulimit -v) to map" : "map",
                     file_.path());
  }
  if (windows_.empty()) {
    durability_ = ChooseDurability(file_, is_dax || IsSwitchedOn("PMEM_IS_PMEM_FORCE"));
  }
  windows_.push_back({static_cast<std::byte*>(address), length_bytes});
  return absl::OkStatus();
}

absl::Status Mapping::WatchNewest() {
  Window& window = windows_.back();
  if (durability_ == Durability::kMsync) {
    // The kernel writes a large folio back whole, which makes a small sync 7 to 20 times slower.
    // Given before the first touch, this advice keeps folios to one page.
    madvise(window.base, window.length_bytes, MADV_RANDOM);
    madvise(window.base, window.length_bytes, MADV_NOHUGEPAGE);
  }
  PGL_ASSIGN_OR_RETURN(window.watch,
                       FaultWatch::Start({window.base, window.length_bytes}, rescue_));
  return absl::OkStatus();
}

void Mapping::UnmapNewest() {
  Window& window = windows_.back();
  window.watch.reset();
  if (window.from_libpmem) {
    pmem_unmap(window.base, window.length_bytes);
  } else {
    munmap(window.base, window.length_bytes);
  }
  windows_.pop_back();
}

Mapping::~Mapping() {
  while (!windows_.empty()) UnmapNewest();
}

absl::Status Mapping::FollowFile() {
  if (!windows_.empty() && file_.size() <= windows_.back().length_bytes) return absl::OkStatus();
  if (!MapDirectly(RoomyLength(file_.size())).ok()) PGL_RETURN_IF_ERROR(MapDirectly(file_.size()));
  absl::Status status = WatchNewest();
  if (!status.ok()) UnmapNewest();
  return status;
}

std::vector<std::byte*> Mapping::AddressesOf(uint64_t page) const {
  std::vector<std::byte*> addresses;
  for (const Window& window : windows_) {
    if (page < window.length_bytes) addresses.push_back(window.base + page);
  }
  return addresses;
}

absl::Status Mapping::Protect(Range pages, int protection) {
  for (const Window& window : windows_) {
    const Range part = pages.Intersect(PagesOf({0, window.length_bytes}));
    if (part.length != 0 && mprotect(window.base + part.offset, part.length, protection) != 0) {
      return FileError("change the protection of a page of", file_.path());
    }
  }
  return absl::OkStatus();
}

std::vector<uint64_t> Mapping::TakeSignalledPages() const {
  std::vector<uint64_t> pages;
  for (const Window& window : windows_) {
    for (const uint64_t page : window.watch->TakeSignalledPages()) pages.push_back(page);
  }
  return pages;
}

}  // namespace pangolin
