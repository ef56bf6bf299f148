// What the system lets this process have, which in a container is less than the machine has.
#pragma once

#include <cstdint>
#include <filesystem>
#include <limits>

namespace pangolin::server {

struct ProcessLimits {
  static constexpr uint64_t kNone = std::numeric_limits<uint64_t>::max();

  // The least of the machine's own, the CPU affinity, the resource limits and the control groups.
  static ProcessLimits Read();
  // Those of the process's control groups and their ancestors, of either version. `root` holds
  // proc and the mounts.
  static ProcessLimits OfControlGroups(const std::filesystem::path& root);

  uint64_t cpus = kNone;  // a quota is rounded up
  uint64_t memory_bytes = kNone;
  uint64_t threads = kNone;
  uint64_t address_bytes = kNone;
  uint64_t stack_bytes = 0;  // of each thread
};

}  // namespace pangolin::server
