// Nothing is freed, dropped, rebuilt or put in doubt because the device does not give it back now.
#include "engine/base/unreadable.h"

#include "tests/backup/backup_testing.h"
#include "tests/engine/damaged_store.h"

namespace pangolin::test {
namespace {

class UnreadableTest : public DamagedStore {
 protected:
  UnreadableTest() : DamagedStore(true) {}

  // Its page, and the parity for that.
  void Hide(ObjectId id) {
    Engine& engine = EngineOf(store_->pool());
    ASSERT_OK(engine.journal.Checkpoint());
    const uint64_t page = RoundDown(static_cast<uint64_t>(id), kPageBytes);
    media_->FailReads({page, kPageBytes});
    media_->FailReads({engine.volume.geometry.ParityOf(page), kPageBytes});
  }

  void ExpectWholeOnceHealed() {
    media_->HealReads();
    ScrubAll(*store_);
    EXPECT_THAT(LostNumbers(), testing::IsEmpty());
    EXPECT_EQ(ScrubAll(*store_).unrepairable, 0);
    EXPECT_EQ(status().health, Health::kOk) << status().health_detail;
    EXPECT_OK(model_.Matches(Must(CheckNow(*store_)), now_));
  }
};

TEST_F(UnreadableTest, AKeyIsListedLeftOutOfCopiesAndServedAgain) {
  const std::string large = BytesIn(RecordOf(606));
  Hide(RecordOf(701));
  Hide(kv::RecordView::Parse(AsBytes(large))->piece(1));
  for (const int number : {606, 701}) EXPECT_TRUE(IsUnreadable(Run(Kind::kGet, Key(number))));
  EXPECT_TRUE(IsUnreadable(ReadAll(*store_).status()));
  ScrubAll(*store_);
  const LostKeys listed = Must(store_->ListLostKeys(100));
  EXPECT_THAT(listed.keys, testing::IsSupersetOf({Key(606), Key(701)}));
  EXPECT_THAT(listed.ranges, testing::IsEmpty());

  const Contents backup = Must(Decode(BackUp(*store_)));
  EXPECT_EQ(backup.report.lost_keys, listed.keys);
  EXPECT_EQ(backup.records.size() + listed.keys.size(), model_.entries.size());
  const auto other = NewMedia(SmallLayout({48}, 8));
  const SalvageReport salvage = Must(Store::Salvage(store_->pool(), *OpenFrozen(*other)));
  EXPECT_EQ(salvage.records_copied, backup.records.size());
  EXPECT_GE(salvage.objects_lost, listed.keys.size());
  ExpectWholeOnceHealed();
}

TEST_F(UnreadableTest, APutOrADeleteOfSuchAKeyHoldsWhenItComesBack) {
  Hide(RecordOf(606));
  Hide(RecordOf(700));
  OwnedBatch work;
  work.Add(Kind::kPut, Key(700)).expected_version = model_.entries.at(Key(700)).version;
  work.RunOn(*store_);
  EXPECT_TRUE(IsUnreadable(work.batch.results[0].status));
  ASSERT_OK(Run(Kind::kDelete, Key(606)));
  ASSERT_OK(Run(Kind::kPut, Key(700), 2000));
  ScrubAll(*store_);
  Reopen();
  ExpectWholeOnceHealed();
}

TEST_F(UnreadableTest, AGroupWhoseCommitMeetsItIsNotTriedAgainAndAgain) {
  ASSERT_OK(EngineOf(store_->pool()).journal.Checkpoint());
  OwnedBatch work;
  constexpr int kWrites = 40;
  for (int i = 0; i < kWrites; ++i) work.Add(Kind::kPut, Key(10 * i + 1), std::string(100, 'v'));
  int asked = 0;
  work.batch.abandoned = [&] {
    if (++asked == kWrites + 1) media_->FailReads({0, media_->size()});  // just before the commit
    return false;
  };
  work.RunOn(*store_);
  EXPECT_LE(asked, 4 * kWrites);
  for (const Result& result : work.batch.results) EXPECT_TRUE(IsUnreadable(result.status));
  ExpectWholeOnceHealed();
}

TEST_F(UnreadableTest, AKeyThatHasComeBackIsNotListed) {
  Hide(RecordOf(701));
  ScrubAll(*store_);
  EXPECT_THAT(Must(store_->ListLostKeys(100)).keys, testing::Contains(Key(701)));
  media_->HealReads();
  EXPECT_THAT(Must(store_->ListLostKeys(100)).keys, testing::IsEmpty());
}

TEST_F(UnreadableTest, ANodeIsCountedAndNotRebuilt) {
  const ObjectId leaf = NodeAbove(606, 0);
  Hide(leaf);
  EXPECT_TRUE(IsUnreadable(Run(Kind::kGet, Key(603))));
  EXPECT_TRUE(IsUnreadable(Run(Kind::kPut, Key(606))));
  ScrubAll(*store_);
  EXPECT_GT(Must(store_->ListLostKeys(100)).lost_index_nodes, 0);
  EXPECT_THAT(Must(Decode(BackUp(*store_))).report.lost_ranges, testing::Not(testing::IsEmpty()));
  EXPECT_EQ(store_->pool().anchor(kv::kDoubtAnchor), 0);
  ExpectWholeOnceHealed();
  EXPECT_EQ(NodeAbove(606, 0), leaf);
}

TEST_F(UnreadableTest, ARebuildWaitsForRecordsThatItMayHavePassedOver) {
  const ObjectId record = RecordOf(701);
  const ObjectId leaf = NodeAbove(701, 0);
  Ruin(leaf);
  Hide(record);
  ScrubAll(*store_);
  EXPECT_THAT(status().health_detail, HasSubstr("its rebuild waits"));
  EXPECT_THAT(Must(store_->ListLostKeys(100)).ranges, testing::IsEmpty());
  EXPECT_FALSE(store_->Get(Key(701)).ok());
  EXPECT_FALSE(store_->Put(Key(701), "").ok());
  ExpectWholeOnceHealed();
}

TEST_F(UnreadableTest, AcceptingTheLossGivesUpANodeAndRebuildsIt) {
  Hide(NodeAbove(701, 0));
  ASSERT_OK(store_->AcceptLoss());
  EXPECT_THAT(LostNumbers(), testing::IsEmpty());
  ExpectWholeOnceHealed();
}

TEST_F(UnreadableTest, AnExpiredKeyWaitsAndHoldsUpNoOther) {
  Hide(RecordOf(500));
  now_ += 500;
  const uint64_t freed = Must(store_->ReapExpired());
  EXPECT_GT(freed, kKeys / 5 - 10);
  EXPECT_TRUE(IsUnreadable(store_->Get(Key(500)).status()));
  media_->HealReads();
  ScrubAll(*store_);
  EXPECT_EQ(freed + Must(store_->ReapExpired()), kKeys / 5);
  ExpectWholeOnceHealed();
}

TEST_F(UnreadableTest, AnOutageAtAnyPointOfAnAuditOrAWriteChangesNothing) {
  for (int round = 0; round < (kSanitized ? 3 : 15); ++round) {
    ASSERT_OK(EngineOf(store_->pool()).journal.Checkpoint());
    uint64_t slices = random_() % 170;
    const auto meanwhile = [&] {
      if (slices-- == 0) media_->FailReads({0, media_->size()});
      const absl::Status status = Run(random_() % 2 == 0 ? Kind::kPut : Kind::kDelete,
                                      Key(random_() % kKeys), random_() % 200, random_() % 2 * 500);
      EXPECT_TRUE(status.ok() || IsUnreadable(status)) << status;
      return true;
    };
    Audit(meanwhile).IgnoreError();
    ASSERT_EQ(store_->pool().anchor(kv::kDoubtAnchor), 0);
    ExpectWholeOnceHealed();
  }
}

}  // namespace
}  // namespace pangolin::test
