// Measures the library against libpmemobj, plain and with a replica.
//
//   library_bench [DIRECTORY] [--keys=N] [--scale=X] [--working_set_mib=N] [--benchmark_...]
#include <exception>
#include <fstream>
#include <iostream>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>

#include "tests/bench/library/medium.h"
#include "tests/bench/library/suite.h"

ABSL_FLAG(uint64_t, keys, 1'000'000, "inserts and removes for each structure");
ABSL_FLAG(double, scale, 1, "multiplies the iterations of the other cases");
ABSL_FLAG(uint64_t, working_set_mib, 128, "should be several times the last-level cache");
ABSL_FLAG(uint64_t, seed, 1, "of keys and of the order of accesses");

namespace pangolin::bench {
namespace {

std::string DescribeMedium(const std::string& directory) {
  const PangolinLibrary probe({directory, Full(), kMinPoolBytes});
  const Durability durability = probe.pool().GetStatus().durability;
  if (durability == Durability::kPmem) return "persistent memory (DAX)";
  return durability == Durability::kEmulatedPmem ? "emulated persistent memory" : "file with msync";
}

std::string DescribeCpu() {
  std::ifstream info("/proc/cpuinfo");
  for (std::string line; std::getline(info, line);) {
    if (line.starts_with("model name")) return line.substr(line.find(':') + 2);
  }
  return "unknown CPU";
}

void Run(const Settings& settings) {
  EmulatePmemOnTmpfs(settings.directory);
  benchmark::AddCustomContext("medium", DescribeMedium(settings.directory));
  benchmark::AddCustomContext("cpu", DescribeCpu());
  benchmark::AddCustomContext("keys", std::to_string(settings.keys));
  benchmark::AddCustomContext("seed", std::to_string(settings.seed));
  benchmark::AddCustomContext("working_set_mib", std::to_string(settings.working_set_bytes / kMiB));
  RegisterTransactionCases(settings);
  RegisterUpkeepCases(settings);
  RegisterStructureCases(settings);
  const size_t cases = benchmark::RunSpecifiedBenchmarks();
  FixtureCache::Instance().Clear();
  benchmark::Shutdown();
  if (cases == 0) throw std::runtime_error("no case matches the filter");
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  benchmark::Initialize(&argc, argv);
  const std::vector<char*> words = absl::ParseCommandLine(argc, argv);
  const pangolin::bench::Settings settings{
      .directory = words.size() > 1 ? words[1] : "/dev/shm",
      .working_set_bytes = absl::GetFlag(FLAGS_working_set_mib) * pangolin::bench::kMiB,
      .keys = absl::GetFlag(FLAGS_keys),
      .scale = absl::GetFlag(FLAGS_scale),
      .seed = absl::GetFlag(FLAGS_seed)};
  if (words.size() > 2 || settings.working_set_bytes == 0 || settings.keys == 0 ||
      !(settings.scale > 0)) {
    std::cerr << "usage: library_bench [DIRECTORY] [--keys=N] [--scale=X] [--working_set_mib=N] "
                 "[--seed=N] [--benchmark_...]\n";
    return 2;
  }
  try {
    pangolin::bench::Run(settings);
  } catch (const std::exception& error) {
    std::cerr << "library_bench: " << error.what() << '\n';
    return 1;
  }
  return 0;
}
