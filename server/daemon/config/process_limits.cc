#include "server/daemon/config/process_limits.h"

#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <string>
#include <thread>
#include <vector>

#include <absl/strings/escaping.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

namespace pangolin::server {
namespace {

using std::filesystem::path;
using Words = std::vector<std::string>;

std::vector<Words> SplitLines(const path& file, auto delimiter) {
  std::vector<Words> lines;
  std::ifstream in(file);
  for (std::string line; std::getline(in, line);) {
    Words words = absl::StrSplit(line, delimiter);
    lines.push_back(std::move(words));
  }
  return lines;
}

// A missing file, "max" and -1 all mean no limit.
uint64_t NumberIn(const path& file, size_t place = 0) {
  const std::vector<Words> lines = SplitLines(file, ' ');
  uint64_t number = 0;
  return !lines.empty() && place < lines[0].size() && absl::SimpleAtoi(lines[0][place], &number)
             ? number
             : ProcessLimits::kNone;
}

uint64_t CpusOf(uint64_t quota, uint64_t period) {
  if (quota == ProcessLimits::kNone || period == ProcessLimits::kNone || period == 0) {
    return ProcessLimits::kNone;
  }
  return (quota + period - 1) / period;
}

void LowerToGroup(const path& group, ProcessLimits& limits) {
  limits.cpus = std::min(
      {limits.cpus, CpusOf(NumberIn(group / "cpu.max"), NumberIn(group / "cpu.max", 1)),
       CpusOf(NumberIn(group / "cpu.cfs_quota_us"), NumberIn(group / "cpu.cfs_period_us"))});
  limits.memory_bytes =
      std::min({limits.memory_bytes, NumberIn(group / "memory.max"),
                NumberIn(group / "memory.high"), NumberIn(group / "memory.limit_in_bytes")});
  limits.threads = std::min(limits.threads, NumberIn(group / "pids.max"));
}

// `mount` is a line of mountinfo, which ends with the type, the source and the options.
bool HasControllers(const Words& mount, const std::string& controllers) {
  const std::string& type = mount[mount.size() - 3];
  if (controllers.empty()) return type == "cgroup2";
  return type == "cgroup" &&
         ("," + mount.back() + ",").find("," + controllers + ",") != std::string::npos;
}

path Unescaped(const std::string& field) {
  std::string text;
  return absl::CUnescape(field, &text) ? text : field;
}

uint64_t SoftLimit(int resource) {
  rlimit limit{};
  return getrlimit(resource, &limit) == 0 ? limit.rlim_cur : ProcessLimits::kNone;
}

}  // namespace

ProcessLimits ProcessLimits::OfControlGroups(const path& root) {
  constexpr size_t kLeastMountFields = 10;
  ProcessLimits limits;
  const std::vector<Words> mounts = SplitLines(root / "proc/self/mountinfo", ' ');
  for (const Words& group : SplitLines(root / "proc/self/cgroup", absl::MaxSplits(':', 2))) {
    for (const Words& mount : mounts) {
      if (group.size() != 3 || mount.size() < kLeastMountFields ||
          !HasControllers(mount, group[1])) {
        continue;
      }
      // A container's mount begins part of the way down.
      const path below = path(group[2]).lexically_relative(Unescaped(mount[3]));
      if (below.empty() || *below.begin() == "..") continue;
      path folder = root / Unescaped(mount[4]).relative_path();
      LowerToGroup(folder, limits);
      for (const path& step : below) LowerToGroup(folder /= step, limits);
    }
  }
  return limits;
}

ProcessLimits ProcessLimits::Read() {
  ProcessLimits limits = OfControlGroups("/");
  cpu_set_t allowed;
  const uint64_t cpus = sched_getaffinity(0, sizeof allowed, &allowed) == 0
                            ? CPU_COUNT(&allowed)
                            : std::thread::hardware_concurrency();
  limits.cpus = std::max<uint64_t>(std::min(limits.cpus, cpus), 1);
  const auto installed = static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  limits.memory_bytes = std::min({limits.memory_bytes, installed, SoftLimit(RLIMIT_DATA)});
  limits.address_bytes = SoftLimit(RLIMIT_AS);
  constexpr uint64_t kStackBytesIfUnlimited = uint64_t{2} << 20;
  const uint64_t stack_bytes = SoftLimit(RLIMIT_STACK);
  limits.stack_bytes = stack_bytes == kNone ? kStackBytesIfUnlimited : stack_bytes;
  limits.threads = std::min(limits.threads, SoftLimit(RLIMIT_NPROC));
  return limits;
}

}  // namespace pangolin::server
