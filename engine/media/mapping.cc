#include "engine/media/mapping.h"

#include <libpmem.h>
#include <sys/mman.h>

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

}  // namespace

absl::StatusOr<std::unique_ptr<Mapping>> Mapping::Map(const BackingFile& file, Mode mode,
                                                      const FaultWatch::Rescue* rescue) {
  auto mapping = std::make_unique<Mapping>();
  if (file.size() == 0) return mapping;
  mapping->mode_ = mode;
  PGL_RETURN_IF_ERROR(mode == Mode::kReadWrite ? mapping->MapReadWrite(file)
                                               : mapping->MapReadOnly(file));
  if (mapping->durability_ == Durability::kMsync) {
    // The kernel writes a large folio back whole, which makes a small sync 7 to 20 times slower.
    // Given before the first touch, this advice keeps folios to one page.
    madvise(mapping->base_, file.size(), MADV_RANDOM);
    madvise(mapping->base_, file.size(), MADV_NOHUGEPAGE);
  }
  PGL_ASSIGN_OR_RETURN(mapping->watch_, FaultWatch::Start({mapping->base_, file.size()}, rescue));
  return mapping;
}

absl::Status Mapping::MapReadWrite(const BackingFile& file) {
  // No flags: PMEM_FILE_CREATE would resize the file. pmem_map_file opens a path of its own and
  // takes no lock, so it is pointed at the descriptor that holds ours.
  int is_pmem = 0;
  base_ = static_cast<std::byte*>(
      pmem_map_file(file.fd().ProcPath().c_str(), 0, 0, 0, &length_bytes_, &is_pmem));
  if (base_ == nullptr) return FileError("map", file.path());
  if (length_bytes_ < file.size()) {
    return absl::OutOfRangeError(absl::StrCat(file.path(), " was truncated while in use"));
  }
  durability_ = ChooseDurability(file, is_pmem != 0);
  return absl::OkStatus();
}

// libpmem maps only for writing. Like it, take a file that accepts MAP_SYNC to be on DAX.
absl::Status Mapping::MapReadOnly(const BackingFile& file) {
  const int fd = file.fd().get();
  void* address = mmap(nullptr, file.size(), PROT_READ, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
  const bool is_dax = address != MAP_FAILED;
  if (!is_dax) address = mmap(nullptr, file.size(), PROT_READ, MAP_SHARED, fd, 0);
  if (address == MAP_FAILED) return FileError("map", file.path());
  base_ = static_cast<std::byte*>(address);
  length_bytes_ = file.size();
  durability_ = ChooseDurability(file, is_dax || IsSwitchedOn("PMEM_IS_PMEM_FORCE"));
  return absl::OkStatus();
}

Mapping::~Mapping() {
  if (base_ == nullptr) return;
  watch_.reset();
  if (mode_ == Mode::kReadWrite) {
    pmem_unmap(base_, length_bytes_);
  } else {
    munmap(base_, length_bytes_);
  }
}

std::vector<uint64_t> Mapping::TakeSignalledPages() const {
  return watch_ == nullptr ? std::vector<uint64_t>() : watch_->TakeSignalledPages();
}

}  // namespace pangolin
