// A backup repairs what it can, and names what it has to leave out.
#include "engine/kv/store_impl.h"
#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

class LostDataTest : public StoreInMemory {
 protected:
  void SetUp() override {
    Simulate(96);
    PutMany(0, 1500, 300);
    ASSERT_OK(store_->Put("large", RandomBytes(random_, 1'200'000)));
    records_ = Must(ReadAll(*store_));
  }

  // In the last object of this type that holds the text.
  void Damage(uint32_t type, const std::string& text, bool parity_too) {
    uint64_t at = 0;
    if (objects_.empty()) objects_ = Must(CheckNow(store_->pool())).objects;
    for (const auto& [offset, object] : objects_) {
      if (object.type == type && object.bytes.find(text) != std::string::npos) at = offset + 100;
    }
    ASSERT_NE(at, 0);
    media_->Scribble(at, AsBytes("scribble"));
    const uint64_t parity = EngineOf(store_->pool()).volume.geometry.ParityOf(at);
    if (parity_too) media_->Scribble(parity, AsBytes("another!"));
  }

  void ExpectAllBut(const std::string& key, Backup& backup) {
    const Contents contents = Must(Decode(Finish(backup)));
    RawStore rest = records_;
    rest.erase(key);
    EXPECT_TRUE(contents.records == rest);
    EXPECT_EQ(contents.report.lost_keys, std::vector{key});
    EXPECT_EQ(backup.progress().keys_lost, 1);
    EXPECT_EQ(backup.progress().keys_copied, rest.size());
  }

  // One backup meets the loss on its walk, and the other when the key is replaced.
  void ExpectLostEitherWay(const std::string& key) {
    const auto preserved = Must(Backup::Start(*store_));
    ExpectAllBut(key, *Must(Backup::Start(*store_)));
    ASSERT_OK(store_->Put(key, "new"));
    ExpectAllBut(key, *preserved);
  }

  RawStore records_;
  std::map<uint64_t, RawObject> objects_;  // from before the first damage
};

TEST_F(LostDataTest, ScribblesAreRepairedEvenWhereReadsDoNotVerify) {
  for (const uint32_t type : {kv::kRecordType, kv::kPieceType, kv::kNodeType}) {
    Reopen({.verification = Verification::kOnModification});
    Damage(type, type == kv::kPieceType ? "large" : Key(700), false);
    EXPECT_TRUE(Must(Decode(BackUp(*store_))).records == records_);
  }
  EXPECT_EQ(store_->pool().GetStatus().faults.repaired, 3);
}

TEST_F(LostDataTest, TheWriterRepairsWhatItPreserves) {
  const auto backup = Must(Backup::Start(*store_));
  Damage(kv::kPieceType, "large", false);
  ASSERT_OK(store_->Delete("large"));
  EXPECT_TRUE(Must(Decode(Finish(*backup))).records == records_);
}

TEST_F(LostDataTest, ALostRecordIsNamed) {
  Damage(kv::kRecordType, Key(700), true);
  ExpectLostEitherWay(Key(700));
}

TEST_F(LostDataTest, AValueWithALostPieceIsWithdrawnAndNamed) {
  Damage(kv::kPieceType, "large", true);
  ExpectLostEitherWay("large");
}

TEST_F(LostDataTest, ALostLeafCostsTheRangeThatIsNamedAndNoMore) {
  Damage(kv::kNodeType, Key(701), true);
  const auto backup = Must(Backup::Start(*store_));
  const Contents contents = Must(Decode(Finish(*backup)));
  EXPECT_EQ(backup->progress().lost_index_nodes, 1);
  ASSERT_EQ(contents.report.lost_ranges.size(), 1);
  const auto& [first, end] = contents.report.lost_ranges[0];
  records_.erase(records_.lower_bound(first), records_.lower_bound(end));
  EXPECT_FALSE(records_.contains(Key(701)));
  EXPECT_GT(records_.size(), 1400);
  EXPECT_TRUE(contents.records == records_);
}

TEST_F(LostDataTest, ABackupBesideARebuildIsOneMomentAndNamesWhatItLacks) {
  Damage(kv::kNodeType, Key(701), true);
  Damage(kv::kNodeType, Key(1301), true);
  struct Run {
    std::unique_ptr<Backup> backup;
    RawStore moment;
    std::string file;
  };
  std::vector<Run> runs;
  const auto meanwhile = [&] {
    if (runs.size() < 40 && random_() % 3 == 0)
      runs.push_back({Must(Backup::Start(*store_)), records_});
    for (Run& run : runs) {
      if (!run.backup->progress().done && random_() % 20 == 0) Advance(*run.backup, run.file);
    }
    const std::string key = Key(random_() % 2 * 600 + 680 + random_() % 40);
    const absl::StatusOr<uint64_t> version = store_->Put(key, "new");
    if (version.ok()) records_[key] = {"new", *version};
    return true;
  };
  ASSERT_OK(Must(store_->impl().auditor.Run(kv::Auditor::Mode::kScrub, meanwhile)).obstacle);
  ASSERT_FALSE(runs.empty());
  for (Run& run : runs) {
    const Contents contents = Must(Decode(Finish(*run.backup, run.file)));
    std::erase_if(run.moment, [&](const auto& entry) {
      return !contents.records.contains(entry.first) &&
             std::ranges::any_of(contents.report.lost_ranges, [&](const auto& range) {
               return range.first <= entry.first && entry.first < range.second;
             });
    });
    EXPECT_TRUE(contents.records == run.moment);
  }
  const Contents after = Must(Decode(BackUp(*store_)));
  EXPECT_TRUE(after.records == records_);
  EXPECT_THAT(after.report.lost_ranges, testing::IsEmpty());
}

TEST_F(LostDataTest, ARangeInDoubtIsNamedEvenIfTheLossIsAcceptedMeanwhile) {
  Damage(kv::kRecordType, Key(701), true);
  Damage(kv::kNodeType, Key(701), true);
  ScrubAll(*store_);
  const auto ranges = Must(store_->ListLostKeys(10)).ranges;
  ASSERT_EQ(ranges.size(), 1);
  const auto backup = Must(Backup::Start(*store_));
  ASSERT_OK(store_->AcceptLoss());
  const Contents contents = Must(Decode(Finish(*backup)));
  records_.erase(Key(701));
  EXPECT_TRUE(contents.records == records_);
  EXPECT_EQ(contents.report.lost_ranges, ranges);
}

TEST_F(LostDataTest, ALostRootIsNeverTakenForAnEmptyStore) {
  const uint64_t root = Must(CheckNow(store_->pool())).anchors[kv::kTreeAnchor] + 100;
  media_->Scribble(root, AsBytes("scribble"));
  media_->Scribble(EngineOf(store_->pool()).volume.geometry.ParityOf(root), AsBytes("another!"));
  Reopen();
  const RestoreReport report = Must(Decode(BackUp(*store_))).report;
  EXPECT_THAT(report.lost_ranges, testing::ElementsAre(testing::Pair("", "")));
  EXPECT_EQ(store_->LargestValueBytes(), 0);
}

}  // namespace
}  // namespace pangolin::test
