// The limits of control groups, from files laid out as the kernel's are.
#include <filesystem>
#include <fstream>
#include <map>
#include <string>
#include <tuple>

#include <gtest/gtest.h>

#include "server/daemon/config/process_limits.h"
#include "tests/support/testing.h"

namespace pangolin::server {
namespace {

using Found = std::tuple<uint64_t, uint64_t, uint64_t>;
constexpr uint64_t kNone = ProcessLimits::kNone;

Found LimitsGiven(const std::map<std::string, std::string>& files) {
  const test::ScratchFolder folder;
  const std::filesystem::path root = folder.File("root");
  for (const auto& [name, text] : files) {
    std::filesystem::create_directories((root / name).parent_path());
    std::ofstream(root / name) << text << '\n';
  }
  const ProcessLimits limits = ProcessLimits::OfControlGroups(root);
  return {limits.cpus, limits.memory_bytes, limits.threads};
}

TEST(ControlGroupsTest, TheLeastOfAllAncestorsHolds) {
  EXPECT_EQ(LimitsGiven({{"proc/self/cgroup", "0::/a.slice/b.service"},
                         {"proc/self/mountinfo",
                          "29 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"},
                         {"sys/fs/cgroup/a.slice/cpu.max", "250000 100000"},
                         {"sys/fs/cgroup/a.slice/memory.max", "2000"},
                         {"sys/fs/cgroup/a.slice/pids.max", "max"},
                         {"sys/fs/cgroup/a.slice/b.service/cpu.max", "max 100000"},
                         {"sys/fs/cgroup/a.slice/b.service/memory.max", "3000"},
                         {"sys/fs/cgroup/a.slice/b.service/pids.max", "50"},
                         {"sys/fs/cgroup/other.slice/memory.max", "1"}}),
            Found(3, 2000, 50));
}

TEST(ControlGroupsTest, AContainerOfVersionOneSeesItsOwnGroupAtTheTop) {
  EXPECT_EQ(LimitsGiven({{"proc/self/cgroup", "4:memory:/box/1\n2:cpu,cpuacct:/box/1\n0::/"},
                         {"proc/self/mountinfo",
                          "1 0 0:1 /box/1 /c/cpu ro - cgroup cgroup rw,cpu,cpuacct\n"
                          "2 0 0:2 /box/1 /c/the\\040memory ro - cgroup cgroup rw,memory\n"
                          "3 0 0:2 /box/2 /c/another ro - cgroup cgroup rw,memory"},
                         {"c/cpu/cpu.cfs_quota_us", "50000"},
                         {"c/cpu/cpu.cfs_period_us", "100000"},
                         {"c/the memory/memory.limit_in_bytes", "4000"},
                         {"c/another/memory.limit_in_bytes", "1"}}),
            Found(1, 4000, kNone));
}

TEST(ControlGroupsTest, NoFilesAndNoQuotaAreNoLimit) {
  EXPECT_EQ(LimitsGiven({}), Found(kNone, kNone, kNone));
  EXPECT_EQ(LimitsGiven({{"proc/self/cgroup", "1:cpu:/\nnonsense"},
                         {"proc/self/mountinfo", "1 0 0:1 / /c rw - cgroup cgroup rw,cpu\nshort"},
                         {"c/cpu.cfs_quota_us", "-1"},
                         {"c/cpu.cfs_period_us", "100000"}}),
            Found(kNone, kNone, kNone));
}

}  // namespace
}  // namespace pangolin::server
