// Cuts the power at every persistence point of every workload. docs/testing.md gives the method.
//
//   PANGOLIN_SEED           replays a run
//   PANGOLIN_TRIAL          runs only this trial of it
//   PANGOLIN_CRASH_STATES   how many distinct crash states to reach, with full protection
#include <algorithm>
#include <iostream>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"
#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

// Under a sanitizer a workload gets about one trial, and need not reach its coverage.
constexpr uint64_t kQuickStates = kSanitized ? 1000 : 50'000;
constexpr uint64_t kCrashesPerPoint = kSanitized ? 1 : 2;
// How many trials past its share a workload may take to cover what it must.
constexpr uint64_t kMaxExtraTrials = 100;

const std::vector<Workload>& Workloads() {
  static const std::vector<Workload> kAll = [] {
    std::vector<Workload> all = ObjectWorkloads();
    for (Workload& workload : StoreWorkloads()) all.push_back(std::move(workload));
    all.push_back(GrowthWorkload());
    for (Workload& workload : DiskWorkloads()) all.push_back(std::move(workload));
    for (Workload& workload : CheckpointWorkloads(all)) all.push_back(std::move(workload));
    for (Workload& workload : HistoryWorkloads()) all.push_back(std::move(workload));
    return all;
  }();
  return kAll;
}

std::string Uncovered(std::vector<std::string> names, Tally tally) {
  names.insert(names.end(), {"commits in flight found whole", "commits in flight found absent",
                             "logs replayed", "crashes in recovery", "writes after recovery"});
  std::erase_if(names, [&](const std::string& name) { return tally[name] > 0; });
  return absl::StrJoin(names, ", ");
}

uint64_t StatesWanted() { return NumberFromEnvironment("PANGOLIN_CRASH_STATES", kQuickStates); }

class CrashTest : public testing::TestWithParam<size_t> {
 protected:
  static void SetUpTestSuite() {
    seed = Seed();
    states = {};
    totals = {};
  }

  static void Report(const char* protection) {
    for (const auto& [name, count] : totals) std::cout << name << ": " << count << "\n";
    std::cout << "Distinct crash states " << protection << ": " << states.size() << " ("
              << states.intact.size() << " without damage, " << states.damaged.size()
              << " with damage)" << std::endl;
  }

  // Runs trials until they have added `share` states and covered all they must on both models.
  // The models take turns.
  void RunTrials(std::span<const Workload> workloads, Trial::Setup setup, uint64_t share,
                 const std::vector<std::string>& must_cover,
                 const std::vector<std::string>& must_cover_on_a_file = {}) {
    std::array<Tally, 2> tallies;
    const auto is_turn_of_pmem = [&](uint64_t number) {
      return (seed + GetParam() + number) % 2 == 0;
    };
    const auto run = [&](uint64_t number) {
      const Workload& workload = workloads[number / 2 % workloads.size()];
      const bool on_pmem = !workload.needs_a_file && is_turn_of_pmem(number);
      setup.model = on_pmem ? SimulatedMedia::Model::kPmem : SimulatedMedia::Model::kFile;
      setup.seed = Scatter(Scatter(seed + GetParam()) + number);
      Trial trial(workload, setup, states, tallies[number % 2]);
      try {
        trial.Run();
      } catch (const std::exception& error) {
        ADD_FAILURE() << error.what() << "\n  " << workload.name << " on "
                      << (on_pmem ? "pmem" : "a file") << ", in " << trial.Story()
                      << "\n  replay: PANGOLIN_SEED=" << seed << " PANGOLIN_TRIAL=" << number
                      << " crash_test --gtest_filter='*."
                      << testing::UnitTest::GetInstance()->current_test_info()->name() << "'";
      }
    };
    const uint64_t only = NumberFromEnvironment("PANGOLIN_TRIAL", UINT64_MAX);
    if (only != UINT64_MAX) return run(only);

    const uint64_t goal = states.size() + share;
    uint64_t trials = 0;
    while (states.size() < goal && !HasFailure()) run(trials++);
    for (const uint64_t model : {0, 1}) {
      std::vector<std::string> wanted = must_cover;
      if (!is_turn_of_pmem(model)) {
        wanted.insert(wanted.end(), must_cover_on_a_file.begin(), must_cover_on_a_file.end());
      }
      for (uint64_t extra = 0;
           !kSanitized && !Uncovered(wanted, tallies[model]).empty() && !HasFailure(); ++extra) {
        ASSERT_LT(extra, kMaxExtraTrials)
            << "these never happened: " << Uncovered(wanted, tallies[model]);
        run(RoundUp(trials, 2) + 2 * extra + model);
      }
      for (const auto& [name, count] : tallies[model]) totals[name] += count;
    }
  }

  static inline uint64_t seed;
  static inline CrashStates states;
  static inline Tally totals;
};

constexpr std::array kLevelNames = {"none", "ml", "mlp", "mlpc"};

class WeakerProtection : public CrashTest {
 protected:
  static void TearDownTestSuite() { Report("below full protection"); }
};

INSTANTIATE_TEST_SUITE_P(Levels, WeakerProtection, testing::Range<size_t>(0, kLevelNames.size()),
                         [](const auto& level) { return kLevelNames[level.param]; });

// The same workloads, with only the damage that each level promises to survive.
TEST_P(WeakerProtection, KeepsItsPromises) {
  const std::vector<std::string> added = {"slots reused", "losses in the log", "losses in data",
                                          "slots repaired when opened"};
  RunTrials(Workloads(), {.protection = static_cast<Protection>(GetParam())}, StatesWanted() / 12,
            {added.begin(), added.begin() + GetParam() + 1});
}

class FullProtection : public CrashTest {
 protected:
  static void TearDownTestSuite() { Report("with full protection"); }
};

INSTANTIATE_TEST_SUITE_P(Workloads, FullProtection, testing::Range<size_t>(0, Workloads().size()),
                         [](const auto& which) { return Workloads()[which.param].name; });

TEST_P(FullProtection, LosesNothing) {
  const Workload& workload = Workloads()[GetParam()];
  uint64_t weights = 0;
  for (const Workload& other : Workloads()) weights += other.weight;
  RunTrials({&workload, 1}, {.crashes_per_point = kCrashesPerPoint},
            DivideUp(StatesWanted() * workload.weight, weights), workload.must_cover,
            workload.must_cover_on_a_file);
}

TEST(Simulator, ASeedReplaysTheSameCrashesOnSeveralThreads) {
  const uint64_t seed = Seed();
  for (const std::string name : {"Lanes", "Writers"}) {
    const Workload& workload = *std::ranges::find(Workloads(), name, &Workload::name);
    std::array<CrashStates, 2> runs;
    for (CrashStates& states : runs) {
      Tally tally;
      Trial(workload, {.seed = seed}, states, tally).Run();
    }
    EXPECT_GT(runs[0].size(), 0);
    EXPECT_TRUE(runs[0].intact == runs[1].intact && runs[0].damaged == runs[1].damaged) << name;
  }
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
