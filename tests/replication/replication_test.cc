// Runs the simulator. PANGOLIN_RUNS says with how many seeds, from PANGOLIN_SEED upwards, and
// PANGOLIN_TRACE=1 runs only the first and prints all that happens in it.

#include <iomanip>

#include <absl/strings/str_cat.h>

#include "tests/replication/run.h"
#include "tests/support/testing.h"

namespace pangolin::replication {
namespace {

// So many reach every situation.
constexpr uint64_t kFullRuns = 2000;

void Print(const Figures& figures, uint64_t runs) {
  std::cout << runs << " runs, " << figures.simulated.count() / 1000 << " s simulated, "
            << figures.events << " events, " << figures.forks << " ended by a fork of etcd\n";
  for (size_t seen = 0; seen < kSeenNames.size(); ++seen) {
    std::cout << std::setw(10) << figures.tally.counts[seen] << "  " << kSeenNames[seen] << '\n';
  }
  for (const auto& [what, wait] : figures.longest) {
    std::cout << std::setw(7) << wait.count() << " ms  at most, for " << what << '\n';
  }
}

struct Batch {
  Batch() {
    const bool traces = test::NumberFromEnvironment("PANGOLIN_TRACE", 0) != 0;
    if (traces) runs = 1;
    const uint64_t first = test::Seed();
    for (uint64_t seed = first; seed != first + runs; ++seed) {
      const std::string broken = Simulate(seed, traces, figures);
      if (broken.empty()) continue;
      failure = absl::StrCat(broken, " in run ", seed - first + 1,
                             "; replay it with PANGOLIN_TRACE=1 PANGOLIN_SEED=", seed);
      return;
    }
    Print(figures, runs);
  }

  uint64_t runs = test::NumberFromEnvironment("PANGOLIN_RUNS", test::kSanitized ? 200 : kFullRuns);
  Figures figures;
  std::string failure;
};

const Batch& TheBatch() {
  static const Batch batch;
  return batch;
}

TEST(Cluster, KeepsItsPromises) {
  if (!TheBatch().failure.empty()) FAIL() << TheBatch().failure;
}

TEST(Simulator, ReachesEverySituation) {
  const Batch& batch = TheBatch();
  if (batch.runs < kFullRuns || !batch.failure.empty()) GTEST_SKIP() << "too few runs";
  for (size_t seen = 0; seen < kSeenNames.size(); ++seen) {
    EXPECT_GT(batch.figures.tally.counts[seen], 0) << kSeenNames[seen];
  }
}

TEST(Simulator, ASeedReplays) {
  const uint64_t seed = test::Seed();
  std::array<Figures, 2> figures;
  for (Figures& some : figures) {
    for (uint64_t offset = 0; offset < 10; ++offset) Simulate(seed + offset, false, some);
  }
  EXPECT_EQ(figures[0].events, figures[1].events);
  EXPECT_EQ(figures[0].tally.counts, figures[1].tally.counts);
}

}  // namespace
}  // namespace pangolin::replication
