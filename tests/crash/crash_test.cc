// Cuts the power at every persistence point of every workload. docs/testing.md gives the method.
//
//   PANGOLIN_SEED           replays a run
//   PANGOLIN_TRIAL          runs only this trial of it
//   PANGOLIN_CRASH_STATES   how many distinct crash states to reach, over all workloads
#include <algorithm>
#include <iostream>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "tests/crash/trial.h"
#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr uint64_t kQuickStates = 1000;
#else
constexpr uint64_t kQuickStates = 25'000;
#endif
// How many trials past its share a workload may take to cover what it must.
constexpr uint64_t kMaxExtraTrials = 100;

const std::vector<Workload>& Workloads() {
  static const std::vector<Workload> kAll = [] {
    std::vector<Workload> all = ObjectWorkloads();
    for (Workload& workload : StoreWorkloads()) all.push_back(std::move(workload));
    return all;
  }();
  return kAll;
}

std::vector<std::string> Uncovered(const Workload& workload, Tally tally) {
  std::vector<std::string> names = workload.must_cover;
  names.insert(names.end(), {"commits in flight found whole", "commits in flight found absent",
                             "logs replayed", "crashes in recovery", "writes after recovery"});
  std::erase_if(names, [&](const std::string& name) { return tally[name] > 0; });
  return names;
}

SimulatedMedia::Model ModelFor(uint64_t trial) {
  return trial % 2 == 0 ? SimulatedMedia::Model::kPmem : SimulatedMedia::Model::kFile;
}

class CrashTest : public testing::TestWithParam<size_t> {
 protected:
  static void SetUpTestSuite() { seed = Seed(); }

  static void TearDownTestSuite() {
    for (const auto& [name, count] : totals) std::cout << name << ": " << count << "\n";
    std::cout << "Distinct crash states: " << states.size() << " (" << states.intact.size()
              << " without damage, " << states.damaged.size() << " with damage)" << std::endl;
  }

  static inline uint64_t seed;
  static inline CrashStates states;
  static inline Tally totals;
};

INSTANTIATE_TEST_SUITE_P(Workloads, CrashTest, testing::Range<size_t>(0, Workloads().size()),
                         [](const auto& which) { return Workloads()[which.param].name; });

TEST_P(CrashTest, LosesNothing) {
  const Workload& workload = Workloads()[GetParam()];
  const uint64_t wanted = NumberFromEnvironment("PANGOLIN_CRASH_STATES", kQuickStates);
  uint64_t weights = 0;
  for (const Workload& other : Workloads()) weights += other.weight;
  const uint64_t states_before = states.size();
  const uint64_t goal = states_before + DivideUp(wanted * workload.weight, weights);
  Tally tally;

  const auto run = [&](uint64_t number) {
    const uint64_t crashes_per_point = kQuickStates < 10'000 ? 1 : 2;
    Trial trial(workload, ModelFor(number), Scatter(Scatter(seed + GetParam()) + number),
                crashes_per_point, states, tally);
    try {
      trial.Run();
    } catch (const std::exception& error) {
      FAIL() << error.what() << "\n  on " << (number % 2 == 0 ? "pmem" : "a file") << ", in "
             << trial.Story() << "\n  replay: PANGOLIN_SEED=" << seed
             << " PANGOLIN_TRIAL=" << number << " crash_test --gtest_filter='*/" << workload.name
             << "'";
    }
  };
  if (const uint64_t only = NumberFromEnvironment("PANGOLIN_TRIAL", UINT64_MAX);
      only != UINT64_MAX) {
    return run(only);
  }
  uint64_t trials = 0;
  while (trials < 2 || states.size() < goal) ASSERT_NO_FATAL_FAILURE(run(trials++));
  for (uint64_t extra = 0; extra < kMaxExtraTrials && !Uncovered(workload, tally).empty();
       ++extra) {
    ASSERT_NO_FATAL_FAILURE(run(trials++));
  }
  EXPECT_EQ(absl::StrJoin(Uncovered(workload, tally), ", "), "") << "these never happened";
  std::cout << trials << " trials, " << states.size() - states_before << " states" << std::endl;
  for (const auto& [name, count] : tally) totals[name] += count;
}

TEST(Simulator, ASeedReplaysTheSameCrashesOnSeveralThreads) {
  const uint64_t seed = Seed();
  const Workload& lanes = *std::ranges::find(Workloads(), std::string("Lanes"), &Workload::name);
  std::array<CrashStates, 2> runs;
  for (CrashStates& states : runs) {
    Tally tally;
    Trial(lanes, SimulatedMedia::Model::kPmem, seed, 1, states, tally).Run();
  }
  EXPECT_GT(runs[0].size(), 0);
  EXPECT_TRUE(runs[0].intact == runs[1].intact && runs[0].damaged == runs[1].damaged);
}

TEST(Simulator, TheModelAllowsOnlyWholeChangesInOrder) {
  const RawEntry one = Unversioned("1");
  const RawEntry two = Unversioned("2");
  Model model;
  model.Answer(model.Begin({{}}), {{"kept", one}});
  model.Begin({{{"a", one}, {"b", one}}, {{"kept", two}}});
  const auto allows = [&](const Contents& found) {
    try {
      Model(model).Settle(found);
      return true;
    } catch (const std::runtime_error&) {
      return false;
    }
  };
  EXPECT_TRUE(allows({{"kept", one}}));
  EXPECT_TRUE(allows({{"kept", one}, {"a", one}, {"b", one}}));
  EXPECT_TRUE(allows({{"kept", two}, {"a", one}, {"b", one}}));
  EXPECT_FALSE(allows({})) << "an answered write is gone";
  EXPECT_FALSE(allows({{"kept", one}, {"a", one}})) << "half a change";
  EXPECT_FALSE(allows({{"kept", two}})) << "the second change without the first";
  EXPECT_FALSE(allows({{"kept", one}, {"stray", one}}));
}

}  // namespace
}  // namespace pangolin::test
