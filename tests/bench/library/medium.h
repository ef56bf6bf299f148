// The files that the pools under test live in.
#pragma once

#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/vfs.h>

#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <stdexcept>
#include <string>

namespace pangolin::bench {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kPageBytes = 4 * kKiB;

inline void EmulatePmemOnTmpfs(const std::string& directory) {
  struct statfs info {};
  if (statfs(directory.c_str(), &info) == 0 && info.f_type == TMPFS_MAGIC) {
    setenv("PMEM_IS_PMEM_FORCE", "1", 0);  // NOLINT(concurrency-mt-unsafe): no threads yet
  }
}

// A folder to make a pool in. It must outlive a Pangolin pool, which turns read-only once its file
// has been deleted.
class Nursery {
 public:
  explicit Nursery(const std::string& directory)
      : path_(std::filesystem::canonical(directory) / "pangolin-bench-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr) throw std::runtime_error("cannot make " + path_);
  }
  Nursery(const Nursery&) = delete;
  Nursery& operator=(const Nursery&) = delete;
  ~Nursery() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  [[nodiscard]] const std::string& path() const { return path_; }

 private:
  std::string path_;
};

// The advice only saves time. In a virtual machine it leaves the host's fault for the first access,
// and that costs more than a transaction does.
inline void TouchPages(char* start, const char* end, bool writable) {
  madvise(start, end - start, writable ? MADV_POPULATE_WRITE : MADV_POPULATE_READ);
  for (volatile char* page = start; page < end; page += kPageBytes) {
    if (writable) {
      __atomic_fetch_or(page, 0, __ATOMIC_RELAXED);
    } else {
      [[maybe_unused]] const char byte = *page;
    }
  }
}

// Faults in every mapping of a file made in `folder`. Going by the process's map treats both
// libraries alike, and reaches the mappings that neither hands out.
inline void WarmMappings(const std::string& folder) {
  std::ifstream maps("/proc/self/maps");
  int warmed = 0;
  for (std::string line; std::getline(maps, line);) {
    if (line.find(folder) == std::string::npos) continue;
    void* start = nullptr;
    void* end = nullptr;
    char dash = 0;
    std::string access;
    std::istringstream(line) >> start >> dash >> end >> access;
    if (access[0] != 'r') continue;
    TouchPages(static_cast<char*>(start), static_cast<char*>(end), access[1] == 'w');
    ++warmed;
  }
  if (warmed == 0) throw std::runtime_error("nothing is mapped from " + folder);
}

}  // namespace pangolin::bench
