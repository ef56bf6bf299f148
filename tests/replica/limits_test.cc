// What a primary's writers may do, and the time by which its keys expire.
#include <future>
#include <thread>

#include <pangolin/backup.h>

#include "engine/kv/store_impl.h"
#include "tests/replica/copies.h"

namespace pangolin::test {
namespace {

using std::chrono::milliseconds;

TEST(ReplicaLimits, OnlyALeaderWritesOrReaps) {
  Copy copy;
  EXPECT_CODE(copy.store->Put("key", "1"), kUnavailable);
  copy.Lead(1);
  OwnedBatch work;
  work.Add(Kind::kPut, "key", "1").ttl_millis = 5;
  work.RunOn(*copy.store);
  ASSERT_OK(work.batch.results[0].status);
  copy.Follow();
  copy.now += 10;
  EXPECT_CODE(copy.store->Delete("key"), kUnavailable);
  EXPECT_EQ(Must(copy.store->ReapExpired()), 0);
  copy.Lead(2);
  EXPECT_EQ(Must(copy.store->ReapExpired()), 1);
}

TEST(ReplicaLimits, AWriterWaitsRatherThanTrimWhatAMemberLacks) {
  Copy primary(kBand);
  Copy follower(kBand);
  primary.Lead(1);
  primary.Allow(1);
  auto writer = std::async(std::launch::async, [&] {
    for (int index = 0; index < 100; ++index) {
      Must(primary.store->Put(absl::StrCat(index), std::string(10'000, 'v')));
    }
  });
  while (primary.replica->head().number < 900) std::this_thread::sleep_for(milliseconds(1));
  EXPECT_EQ(writer.wait_for(milliseconds(100)), std::future_status::timeout);
  EXPECT_LE(primary.replica->head().number, primary.replica->history_blocks());
  while (writer.wait_for(milliseconds(1)) != std::future_status::ready) {
    ASSERT_OK(follower.replica->Append(primary.After(follower.replica->head())));
    primary.Allow(follower.replica->head().number);
  }
  primary.Open();
  follower.CatchUpWith(primary);
  EXPECT_EQ(follower.All(), primary.All());
}

TEST(ReplicaLimits, AValueLargerThanTheHistoryReachesAMemberEvenAfterARestart) {
  std::mt19937_64 random(Seed());
  Copy primary(kBand);
  Copy follower(kBand);
  primary.Lead(1);
  primary.Allow(1);
  ASSERT_OK(primary.store->Put("large", RandomBytes(random, 3 * kBand)));
  auto overwrite = std::async(std::launch::async, [&] { return primary.store->Put("large", "2"); });
  EXPECT_EQ(overwrite.wait_for(milliseconds(100)), std::future_status::timeout);
  primary.replica->StopWrites(absl::UnavailableError("deposed"));
  EXPECT_CODE(overwrite.get(), kUnavailable);
  primary.Open();
  follower.CatchUpWith(primary);
  EXPECT_EQ(follower.All(), primary.All());
}

TEST(ReplicaLimits, ATxnLargerThanTheHistoryIsRefusedAndABatchIsNot) {
  Copy copy(kBand);
  copy.Lead(1);
  copy.Allow(1);
  OwnedBatch work;
  for (int index = 0; index < 30; ++index) {
    work.Add(Kind::kPut, absl::StrCat(index), std::string(10'000, 'v'));
  }
  work.batch.atomic = true;
  work.RunOn(*copy.store);
  EXPECT_CODE(work.batch.status, kResourceExhausted);
  EXPECT_THAT(std::string(work.batch.status.message()), testing::HasSubstr("history"));
  EXPECT_EQ(copy.store->key_count(), 0);
  copy.Allow();
  work.batch.atomic = false;
  work.RunOn(*copy.store);
  EXPECT_EQ(copy.store->key_count(), 30);
}

TEST(ReplicaLimits, ALargePutThatFailsUsesUpNoneOfTheWindow) {
  Copy copy(kBand);
  copy.Lead(1);
  copy.Allow(1);
  OwnedBatch failing;
  failing.batch.atomic = true;
  failing.Add(Kind::kPut, "large", std::string(kBand * 2 / 5, 'v'));
  failing.Add(Kind::kCheck, "other").expected_version = 77;
  failing.RunOn(*copy.store);
  EXPECT_CODE(failing.batch.status, kAborted);
  OwnedBatch work;
  work.batch.atomic = true;
  for (const char* key : {"1", "2", "3", "4", "5"})
    work.Add(Kind::kPut, key, std::string(kBand / 8, 'v'));
  work.RunOn(*copy.store);
  EXPECT_OK(work.batch.status);
}

TEST(ReplicaLimits, ALargeValueLeavesRoomForAPutThatPassesIt) {
  Copy copy(kBand);
  copy.Lead(1);
  const kv::Feed& feed = copy.store->impl().history.feed();
  const uint64_t put_blocks = kv::BlocksFor(68 * kKiB);
  const uint64_t window = copy.replica->history_blocks();
  EXPECT_TRUE(feed.LeavesRoomForEntry(window / 3));
  EXPECT_FALSE(feed.LeavesRoomForEntry(window - put_blocks));
}

TEST(ReplicaLimits, PutsLeaveTheSpareRoomAndDeletesGoOn) {
  Copy copy;
  copy.Lead(1);
  ASSERT_OK(copy.store->Put("key", "1"));
  copy.Allow(kNoLimit, copy.store->pool().free_bytes() - 1000);
  EXPECT_OK(copy.store->Put("small", "1"));
  EXPECT_CODE(copy.store->Put("wide", std::string(2000, 'v')), kResourceExhausted);
  EXPECT_TRUE(Must(copy.store->Delete("key")));
}

TEST(ReplicaTime, EveryWayToFindAKeyExpiredIsNoted) {
  const std::vector<std::function<void(Store&)>> ways = {
      [](Store& store) { EXPECT_EQ(Must(store.Get("key")), std::nullopt); },
      [](Store& store) {
        ScanCursor cursor;
        EXPECT_THAT(Must(store.Scan(cursor, 10, kMiB)), testing::IsEmpty());
      },
      [](Store& store) {
        OwnedBatch work;
        work.Add(Kind::kPut, "key", "2").expected_version = 77;
        work.RunOn(store);
        EXPECT_CODE(work.batch.results[0].status, kAborted);
      },
      [](Store& store) { EXPECT_OK(Backup::Start(store)); }};
  for (const auto& way : ways) {
    Copy copy;
    copy.Lead(1);
    OwnedBatch work;
    work.Add(Kind::kPut, "key", "1").ttl_millis = 500;
    work.RunOn(*copy.store);
    copy.now += 500;
    EXPECT_EQ(copy.replica->expired_millis(), 0);
    way(*copy.store);
    EXPECT_EQ(copy.replica->expired_millis(), 1500);
  }
}

TEST(ReplicaTime, FollowsThePrimaryButNeverFallsBelowItsFloor) {
  Copy primary;
  Copy follower;
  primary.Lead(1);
  OwnedBatch work;
  work.Add(Kind::kPut, "key", "1").ttl_millis = 5000;
  work.RunOn(*primary.store);
  follower.now = 90'000;
  follower.replica->FollowTime(1000);
  follower.CatchUpWith(primary);
  EXPECT_EQ(Must(follower.store->Get("key")), "1");
  ASSERT_OK(follower.replica->RaiseFloor(6000));
  follower.replica->FollowTime(1000);
  EXPECT_EQ(Must(follower.store->Get("key")), std::nullopt);
  follower.now = 10;
  follower.Open();
  follower.replica->FollowTime(1000);
  EXPECT_EQ(Must(follower.store->Get("key")), std::nullopt);
}

}  // namespace
}  // namespace pangolin::test
