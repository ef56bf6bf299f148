// The benchmark's own arithmetic and checks, with no server and no clock.
#include <chrono>
#include <map>
#include <string>

#include <gtest/gtest.h>

#include "client/load/histogram.h"
#include "client/load/schedule.h"
#include "client/load/workload.h"

namespace pangolin::load {
namespace {

using std::chrono::milliseconds;
using std::chrono::nanoseconds;
using std::chrono::seconds;

constexpr uint64_t kSeed = 1;

TEST(HistogramTest, RoundsUpByLessThanOnePercent) {
  EXPECT_EQ(Histogram().Quantile(0.5), nanoseconds(0));
  for (int64_t nanos = 0; nanos < int64_t{1} << 61; nanos += nanos / 9 + 1) {
    Histogram histogram;
    histogram.Add(nanoseconds(nanos), 99);
    histogram.Add(nanoseconds::max(), 1);
    EXPECT_GE(histogram.Quantile(0.99).count(), nanos);
    EXPECT_LE(histogram.Quantile(0.99).count(), nanos + nanos / 100);
    EXPECT_EQ(histogram.Quantile(0.999), nanoseconds::max());
  }
}

TEST(ScheduleTest, CallsThatWereNeverSentCountWithTheirWait) {
  const client::Deadline start;
  Schedule schedule(start, 1000);
  EXPECT_EQ(schedule.Take(), start);
  EXPECT_EQ(schedule.Take(), start + milliseconds(1));
  Histogram latency;
  const client::Deadline end = start + seconds(100) + nanoseconds(1);
  EXPECT_EQ(schedule.Abandon(end, end, 2, latency), 2 * 99'999);
  EXPECT_NEAR(latency.Quantile(0.5) / milliseconds(1), 50'000, 500);
  EXPECT_EQ(schedule.Abandon(end, end, 2, latency), 0);
}

TEST(WorkloadTest, AGetMustHaveTheRightBytesAndBeFresh) {
  Workload workload({.keys = 10, .value_bytes = 21, .seed = kSeed});
  Step put{.kind = Step::Kind::kPut, .index = 3};
  std::string older;
  std::string newer;
  workload.PreparePut(put, older);
  workload.OnPut(put, 5);
  Step early{.index = 3};
  workload.PrepareGet(early);
  workload.PreparePut(put, newer);
  workload.OnPut(put, 6);
  Step late{.index = 3};
  workload.PrepareGet(late);

  EXPECT_TRUE(workload.CheckGet(early, older, 5).ok());
  EXPECT_TRUE(workload.CheckGet(late, newer, 6).ok());
  EXPECT_FALSE(workload.CheckGet(late, older, 5).ok());
  EXPECT_FALSE(workload.CheckGet(late, older, 6).ok());
  EXPECT_FALSE(workload.CheckGet({.index = 4}, newer, 6).ok());
  EXPECT_EQ(workload.CheckGet(late, "", 0).message(), "wrong answer: bench/0000000003 is missing");
  for (char& byte : newer) {
    byte ^= 1;
    EXPECT_FALSE(workload.CheckGet(early, newer, 7).ok());
    byte ^= 1;
  }
}

TEST(WorkloadTest, EachMixHasItsShareOfWrites) {
  SCOPED_TRACE(testing::Message() << "seed " << kSeed);
  const std::map<Mix, int> percents = {{Mix::kYcsbA, 50}, {Mix::kYcsbB, 5},  {Mix::kYcsbD, 5},
                                       {Mix::kYcsbE, 5},  {Mix::kYcsbF, 50}, {Mix::kGet, 0},
                                       {Mix::kPut, 100}};
  for (const auto& [mix, percent] : percents) {
    Workload workload({.keys = 100, .value_bytes = 8, .seed = kSeed});
    workload.Begin(mix);
    int writes = 0;
    Step step;
    for (int i = 0; i < 10'000 && workload.Next(step); ++i) {
      writes += step.kind == Step::Kind::kPut || step.kind == Step::Kind::kGetThenPut ? 1 : 0;
    }
    EXPECT_NEAR(writes, 100 * percent, 15 * percent);
  }
}

TEST(WorkloadTest, ZipfianFavoursOneKeyAndInWorkloadDTheNewest) {
  SCOPED_TRACE(testing::Message() << "seed " << kSeed);
  for (const auto& [mix, hottest] : std::map<Mix, uint32_t>{{Mix::kGet, 0}, {Mix::kYcsbD, 999}}) {
    Workload workload({.keys = 1000, .value_bytes = 8, .zipfian = true, .seed = kSeed});
    workload.Begin(mix);
    int hits = 0;
    Step step;
    for (int i = 0; i < 10'000 && workload.Next(step); ++i) hits += step.index == hottest ? 1 : 0;
    // One in 7.5, which is the thousandth harmonic number.
    EXPECT_NEAR(hits, 1300, 200);
  }
}

}  // namespace
}  // namespace pangolin::load
