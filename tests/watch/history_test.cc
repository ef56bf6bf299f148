// The history in the pool: what it keeps, for how long, and what room it takes.
#include "tests/watch/watch_testing.h"

namespace pangolin::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using History = WatchedStore;

TEST_F(History, AgreesWithTheDataAcrossRestarts) {
  std::mt19937_64 random(Seed());
  StoreModel model;
  WatchedCopy copy;
  Open(6 * kMiB);
  ASSERT_OK(copy.CatchUp(*store_));
  for (int round = 0; round < (kSanitized ? 10 : 40); ++round) {
    for (int batch = 0; batch < 10; ++batch) {
      ASSERT_OK(RunRandomBatch(*store_, model, random, {.keys = 100}));
    }
    if (random() % 2 == 0) Open(std::nullopt, random() % 2 * kMiB);
    ASSERT_OK(copy.CatchUp(*store_));
    ASSERT_OK(model.Matches(copy.contents(), kFrozenMillis));
  }
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(History, KeepsMostOfItsSizeAndRefusesWhatIsOlder) {
  Open(kMiB, 0);
  EXPECT_EQ(store_->watch_status().history_bytes, kMiB);
  WriteAbout(3 * kMiB / 2);
  const std::string position = Now();
  WriteAbout(kMiB * 3 / 4);
  EXPECT_EQ(Must(Since(position)).size(), kMiB * 3 / 4 / 4000);
  const auto slow = Must(Watcher::Start(*store_, {.resume_after = position}));
  WriteAbout(kMiB / 4);
  EXPECT_CODE(Since(position), kOutOfRange);
  EXPECT_CODE(slow->Next(), kOutOfRange);
}

TEST_F(History, RefusesPositionsOfACopyThatWentAnotherWay) {
  Open(kMiB, 0);
  Put("shared", "1");
  const std::string shared = Now();
  store_.reset();
  auto copy = media_->KillImage();
  Open(kMiB, 0);
  Put("lost", "1");
  const std::string lost = Now();
  store_.reset();
  media_ = std::move(copy);
  Open(kMiB, 0);
  for (int puts = 0; puts < 4; ++puts) {
    EXPECT_CODE(Since(lost), kOutOfRange) << puts;
    Put("other", "1");
  }
  EXPECT_EQ(Must(Since(shared)).size(), 4);
}

TEST_F(History, DoesNotSpanATimeWithoutIt) {
  Open(kMiB);
  const std::string position = Now();
  Open(0);
  EXPECT_EQ(store_->pool().GetStatus().space.used_bytes, 0);
  Put("unrecorded", "1");
  Open(kMiB);
  EXPECT_CODE(Since(position), kOutOfRange);
}

TEST_F(History, KeepsTheNewestWhenItsSizeChanges) {
  std::mt19937_64 random(Seed());
  Open(2 * kBandBytes, 0);
  std::vector<std::string> positions;
  for (int round = 0; round < 12; ++round) {
    for (uint64_t left = 1 + random() % 10; left > 0; --left) {
      positions.push_back(Now());
      WriteAbout(40'000);
    }
    Open((2 + random() % 5) * kBandBytes, 0);
    for (size_t back = 1; back <= positions.size(); ++back) {
      const absl::StatusOr<Lines> lines = Since(positions[positions.size() - back]);
      if (back > 4 && absl::IsOutOfRange(lines.status())) continue;
      ASSERT_EQ(Must(lines).size(), 10 * back);
    }
    ASSERT_OK(CheckNow(*store_));
  }
}

TEST_F(History, ThatDoesNotFitIsRefusedAndChangesNothing) {
  Open(kMiB);
  const std::string position = Now();
  Put("key", "1");
  const uint64_t free_bytes = store_->pool().free_bytes();
  for (const uint64_t size : {kGiB, free_bytes + kMiB - kBandBytes / 2, UINT64_MAX}) {
    const absl::Status refused = TryOpen(size);
    EXPECT_CODE(refused, kResourceExhausted);
    EXPECT_THAT(std::string(refused.message()), HasSubstr("no room for the history"));
  }
  Open(std::nullopt);
  EXPECT_EQ(store_->watch_status().history_bytes, kMiB);
  EXPECT_GT(store_->pool().free_bytes() + kPageBytes, free_bytes);
  EXPECT_THAT(Must(Since(position)), ElementsAre("put key=1"));
}

TEST_F(History, RecordsDeletesOnAFullPoolAndCanBeGivenUpThere) {
  Open(kMiB, 0);
  const uint64_t keys = FillPool();
  const std::string position = Now();
  EXPECT_TRUE(Must(store_->Delete("full/0")));
  EXPECT_THAT(Must(Since(position)), ElementsAre("delete full/0"));
  FillPool();
  Open(0);
  EXPECT_OK(store_->Put("room", std::string(500'000, 'v')));
  EXPECT_GE(store_->key_count(), keys);
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(History, LeavesALargerValueToThoseWhoKeepUp) {
  Open(kBandBytes, 64 * kKiB);
  const std::string before = Now();
  {
    const auto watcher = Watch();
    Put("huge", std::string(kMiB, 'v'));
    EXPECT_THAT(Describe(Must(watcher->Next())), ElementsAre("put huge=1048576 bytes"));
  }
  const std::string after = Now();
  Put("small", "1");
  Open(std::nullopt);
  EXPECT_CODE(Since(before), kOutOfRange);
  EXPECT_THAT(Must(Since(before, {.keys_only = true})), ElementsAre("put huge=", "put small="));
  EXPECT_THAT(Must(Since(before, {.prefix = "s"})), ElementsAre("put small=1"));
  EXPECT_THAT(Must(Since(after)), ElementsAre("put small=1"));
}

TEST_F(History, LeavesALargerTransactionToThoseWhoKeepUp) {
  Open(kBandBytes, 64 * kKiB);
  const std::string before = Now();
  {
    const auto watcher = Watch();
    OwnedBatch work;
    work.batch.atomic = true;
    for (int i = 0; i < 20; ++i) work.Add(Kind::kPut, absl::StrCat(i), std::string(20'000, 'v'));
    work.RunOn(*store_);
    ASSERT_OK(work.batch.status);
    EXPECT_EQ(Must(watcher->Next()).changes.size(), 20);
  }
  const std::string after = Now();
  Put("small", "1");
  Open(std::nullopt);
  EXPECT_CODE(Since(before), kOutOfRange);
  EXPECT_THAT(Must(Since(after)), ElementsAre("put small=1"));
}

}  // namespace
}  // namespace pangolin::test
