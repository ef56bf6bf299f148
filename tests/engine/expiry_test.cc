// What it costs to free expired keys, and how their time runs when the clock does not.
#include <absl/strings/str_format.h>
#include <gmock/gmock.h>
#include <pangolin/transaction.h>

#include "engine/kv/store_impl.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

constexpr uint64_t kToday = 1'800'000'000'000;
constexpr int64_t kYear = 365LL * 86'400'000;

class ExpiryTest : public testing::Test {
 protected:
  void SetUp() override { Reopen(); }

  static std::string Key(uint64_t number) { return absl::StrFormat("%08d", number); }

  void Reopen(bool in_background = false) {
    store_.reset();
    store_ = Must(Store::Open(OpenPool(*media_),
                              {.clock = [&] { return now_.load(); },
                               .reap_in_background = in_background,
                               .on_clock_step = [&](int64_t step) { steps_.push_back(step); }}));
  }

  absl::Status Put(const std::string& key, uint64_t ttl_millis, size_t size = 20) {
    OwnedBatch work;
    work.Add(Operation::Kind::kPut, key, std::string(size, 'v')).ttl_millis = ttl_millis;
    work.RunOn(*store_);
    return work.batch.results[0].status;
  }
  bool Has(const std::string& key) { return Must(store_->Get(key)).has_value(); }
  bool IndexIsComplete() { return (store_->pool().anchor(kv::kExpiryAnchor) & 1) != 0; }

  // Leaves the store as the first format had it.
  void DropExpiryIndex() {
    for (const auto& [offset, object] : Must(CheckNow(store_->pool())).objects) {
      Transaction transaction(store_->pool());
      if (object.type == kv::kExpiryNodeType) {
        ASSERT_OK(transaction.Free(ObjectId{offset}));
      }
      for (size_t anchor = 8; anchor < kAnchors; ++anchor) transaction.SetAnchor(anchor, 0);
      ASSERT_OK(transaction.Commit());
    }
    Reopen();
  }

  std::mt19937_64 random_{Seed()};
  std::atomic<uint64_t> now_ = kToday;
  std::vector<int64_t> steps_;
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({80}, 10));
  std::unique_ptr<Store> store_;
};

TEST_F(ExpiryTest, FreeingAKeyReadsNoOtherRecord) {
  for (int i = 0; i < 2000; ++i) ASSERT_OK(Put(Key(i), kYear));
  const RawPool before = Must(CheckNow(store_->pool()));
  ASSERT_OK(Put("brief", 10, 500));
  for (const auto& [offset, object] : before.objects) {
    if (object.type == kv::kRecordType) media_->Scribble(offset + 50, AsBytes("tripwire"));
  }
  EXPECT_EQ(store_->expired_key_count(), 0);
  now_ += 10;
  EXPECT_EQ(store_->expired_key_count(), 1);
  EXPECT_EQ(Must(store_->ReapExpired()), 1);
  EXPECT_THAT(store_->pool().ListEvents(1), testing::IsEmpty());
}

TEST_F(ExpiryTest, TheEntryOfALostRecordExpiresNothingThatTakesItsPlace) {
  ASSERT_OK(Put("key", 10));
  const Geometry& geometry = EngineOf(store_->pool()).volume.geometry;
  for (const auto& [offset, object] : Must(CheckNow(store_->pool())).objects) {
    if (object.type != kv::kRecordType) continue;
    media_->Scribble(offset + 16, AsBytes(RandomBytes(random_, 8)));
    media_->Scribble(geometry.ParityOf(offset + 16), AsBytes(RandomBytes(random_, 8)));
  }
  EXPECT_CODE(store_->Get("key").status(), kDataLoss);
  ASSERT_OK(Put("key", 0));
  for (int i = 0; i < 100; ++i) ASSERT_OK(Put(Key(i).substr(5), kYear));
  now_ += 10;
  EXPECT_EQ(Must(store_->ReapExpired()), 0);
  EXPECT_TRUE(Has("key"));
  EXPECT_EQ(store_->expired_key_count(), 0);
  ScrubAll(*store_);
  EXPECT_EQ(Must(CheckNow(*store_)).size(), 101);
}

TEST_F(ExpiryTest, LiveAndExpiredKeysAreCountedApart) {
  for (int i = 0; i < 3000; ++i) ASSERT_OK(Put(Key(i * 7 % 3000), i % 3 * 100));
  for (const uint64_t expired : {1000, 2000}) {
    now_ += 100;
    EXPECT_EQ(store_->expired_key_count(), expired);
    EXPECT_EQ(store_->key_count(), 3000);
  }
  EXPECT_EQ(Must(store_->ReapExpired()), 2000);
  EXPECT_EQ(store_->expired_key_count(), 0);
  EXPECT_EQ(Must(CheckNow(*store_)).size(), 1000);
}

TEST_F(ExpiryTest, WritersAloneKeepUpWithWhatTheyPut) {
  for (int i = 0; i < 10'000; ++i) {
    now_ += i % 5 == 0 ? 1 : 0;
    ASSERT_OK(Put(Key(random_() % 100'000'000), 200));
    ASSERT_LE(store_->key_count(), 1000 + 1100);
  }
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(ExpiryTest, AWriteGivesUpOnRoomThoughKeysKeepExpiring) {
  uint64_t count = 0;
  while (Put(Key(count), 1000 + count * 7919 % 1'000'000, 100).ok()) ++count;
  // With this clock, a key has expired whenever the store looks.
  store_.reset();
  store_ = OpenStore(*media_, [&] { return now_ += 100; });
  int refused = 0;
  for (int i = 0; i < 10; ++i) {
    const uint64_t before = now_;
    const absl::Status status = Put("other" + Key(i), 0, 60'000);
    ASSERT_TRUE(status.ok() || absl::IsResourceExhausted(status)) << status;
    refused += status.ok() ? 0 : 1;
    EXPECT_LT(now_ - before, 100 * 50) << "it has looked too often";
  }
  EXPECT_GT(refused, 0);
  EXPECT_GT(store_->key_count(), count / 2);
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(ExpiryTest, OverwritesDeletesAndFreeingNeedNoRoom) {
  uint64_t count = 0;
  while (Put(Key(count), 0, 900).ok()) ++count;
  for (uint64_t i = 0; i < count; ++i) ASSERT_OK(Put(Key(i), 100 + i % 2 * 100, 900));
  EXPECT_FALSE(IndexIsComplete());
  EXPECT_TRUE(Must(store_->Delete(Key(1))));
  EXPECT_OK(CheckNow(*store_));
  now_ += 100;
  EXPECT_OK(Put("takes their place", 0, 900));
  Must(store_->ReapExpired());
  EXPECT_EQ(store_->key_count(), count / 2);
  Must(store_->ReapExpired());
  EXPECT_TRUE(IndexIsComplete());
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(ExpiryTest, APoolWithNoRoomForEntriesIsNotWalkedForEachKey) {
  uint64_t count = 0;
  while (Put(Key(count), 0, 100).ok()) ++count;
  for (uint64_t i = 0; i < count; ++i) ASSERT_OK(Put(Key(i), 1000 + i * 7919 % count, 100));
  Reopen();
  ASSERT_OK(Put(Key(0), kYear, 100));  // a new gap must not put off the first walk
  kv::Reaper& reaper = store_->impl().reaper;
  const std::scoped_lock lock(store_->impl().serial);
  while (reaper.backfill().IsDue()) ASSERT_OK(reaper.backfill().RunSlice(true));
  ASSERT_FALSE(IndexIsComplete());
  now_ += 1000;
  for (int i = 0; i < 100; ++i) {
    ++now_;
    ASSERT_EQ(Must(reaper.Reap(10)), 1) << i;
    ASSERT_FALSE(reaper.backfill().IsDue());
  }
}

TEST_F(ExpiryTest, AStoreWithNoExpiryIndexGetsOneInTheBackground) {
  for (int i = 0; i < 2000; ++i) ASSERT_OK(Put(Key(i), i % 4 * 100));
  DropExpiryIndex();
  EXPECT_EQ(ScrubAll(*store_).repaired, 0);
  now_ += 100;
  Reopen(true);
  for (int tries = 0; tries < 60'000 && !IndexIsComplete(); ++tries) {
    ASSERT_OK(Put(Key(random_() % 500 * 4 + 3), 200));
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  Reopen();
  EXPECT_TRUE(IndexIsComplete());
  EXPECT_EQ(Must(CheckNow(*store_)).size(), 1500);
}

TEST_F(ExpiryTest, ATimeToLiveRunsItsLengthAfterTheClockWasAhead) {
  now_ += kYear;
  EXPECT_EQ(Must(store_->ReapExpired()), 0);  // which reads the clock
  now_ -= kYear;
  ASSERT_OK(Put("lock", 1000));
  EXPECT_THAT(steps_, testing::ElementsAre(-kYear));
  now_ += 999;
  Reopen();
  EXPECT_EQ(Must(ReadAll(*store_)).at("lock").expire_unix_millis, kToday + 1000);
  now_ += 1;
  EXPECT_FALSE(Has("lock"));
}

TEST_F(ExpiryTest, AKeyThatExpiredBeforeAWriteDoesNotReturnWithTheClockBehind) {
  for (const bool writes_nothing : {false, true}) {
    ASSERT_OK(Put("gone", 100));
    ASSERT_OK(Put("left", 300));
    now_ += 100;
    ASSERT_OK(writes_nothing ? store_->Delete("absent").status() : Put("later", 0));
    store_->pool().impl().closed = true;  // as in a crash
    now_ -= kYear;
    Reopen();
    EXPECT_FALSE(Has("gone"));
    now_ += 199;
    EXPECT_TRUE(Has("left"));
    now_ += 1;
    EXPECT_FALSE(Has("left"));
  }
}

class StoreClockTest : public testing::Test {
 protected:
  std::unique_ptr<kv::StoreClock> Start(kv::StoreClock::Saved saved = {}) {
    return std::make_unique<kv::StoreClock>(
        kv::StoreClock::Sources{[&] { return kToday + elapsed_ + error_; },
                                [&] { return std::chrono::milliseconds(elapsed_); },
                                [&](int64_t step) { steps_.push_back(step); }, boot_},
        saved);
  }

  int64_t elapsed_ = 0;
  int64_t error_ = 0;
  uint64_t boot_ = 1;
  std::vector<int64_t> steps_;
};

TEST_F(StoreClockTest, NoStepInEitherDirectionChangesHowTimeRuns) {
  const auto clock = Start();
  for (const int64_t error : {kYear, int64_t{0}, -kYear, int64_t{0}}) {
    error_ = error;
    for (int i = 0; i < 2; ++i) {
      elapsed_ += 500;
      const uint64_t now = clock->Now();
      EXPECT_EQ(now, kToday + elapsed_);
      EXPECT_EQ(kv::ToUnixMillis(now, clock->offset_millis()), kToday + elapsed_ + error);
    }
  }
  EXPECT_THAT(steps_, testing::ElementsAre(kYear, -kYear, -kYear, kYear));
}

TEST_F(StoreClockTest, ARestartNeverCountsAStepAsTimeThatHasPassed) {
  // How wrong the clock is at the start, at the stop and at the restart.
  struct Case {
    int64_t first, last, next;
    uint64_t counted_after_reboot;
  };
  for (const auto& [first, last, next, counted_after_reboot] :
       std::vector<Case>{{kYear, 0, 0, 5000},
                         {-kYear, 0, 0, 5000},
                         {0, kYear, 0, 0},
                         {0, -kYear, 0, 5000},
                         {0, -kYear, -kYear, 5000},
                         {0, -kYear, -60'000, 0},
                         {0, 0, -kYear, 0},
                         {4000, 0, 0, 1000}}) {
    for (const bool reboots : {false, true}) {
      error_ = first;
      const auto before = Start();
      error_ = last;
      const uint64_t stopped = before->Now();
      error_ = next;
      elapsed_ += 5000;
      boot_ += reboots ? 1 : 0;
      EXPECT_EQ(Start(before->ToSave(stopped))->Now(),
                stopped + (reboots ? counted_after_reboot : 5000))
          << first << " " << last << " " << next << " " << reboots;
    }
  }
}

}  // namespace
}  // namespace pangolin::test
