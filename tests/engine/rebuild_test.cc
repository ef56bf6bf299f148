// What the index has lost is rebuilt from the records, and what may be lost never reads as absent.
#include "tests/engine/damaged_store.h"

namespace pangolin::test {
namespace {

using RebuildTest = DamagedStore;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

TEST_F(RebuildTest, AnyLostNodesAreRebuiltWithoutATrace) {
  using Place = std::pair<int, int>;  // a key, and a level above it
  for (const bool cached : {true, false}) {
    for (const std::vector<Place>& places :
         std::vector<std::vector<Place>>{{{606, 0}},
                                         {{0, 0}, {12, 0}, {24, 0}, {kKeys - 1, 0}},
                                         {{600, 1}},
                                         {{0, 2}},
                                         {{0, 2}, {600, 1}, {600, 0}, {900, 0}}}) {
      std::set<ObjectId> nodes;
      for (const auto& [number, level] : places) nodes.insert(NodeAbove(number, level));
      ASSERT_THAT(LostNumbers(), IsEmpty());
      for (const ObjectId id : nodes) Ruin(id);
      if (!cached) Reopen();
      EXPECT_GT(ScrubAll(*store_).repaired, 0);
      EXPECT_EQ(status().health, Health::kOk) << status().health_detail;
      EXPECT_THAT(LostNumbers(), IsEmpty());
      ASSERT_OK(IsWhole(*store_, model_));
    }
  }
}

TEST_F(RebuildTest, ARequestThatMeetsALostNodeStartsTheRebuild) {
  const ObjectId leaf = NodeAbove(700, 0);
  Reopen(true);
  Ruin(leaf);
  EXPECT_CODE(store_->Get(Key(700)), kDataLoss);
  ASSERT_TRUE(Eventually([&] { return status().health == Health::kOk; }));
  EXPECT_THAT(LostNumbers(), IsEmpty());
}

TEST_F(RebuildTest, WritesGoOnAndNoAnswerIsWrongMeanwhile) {
  for (const int level : {0, 1, 2}) {
    Ruin(NodeAbove(700, std::min(level, PathTo(700).depth - 1)));
    Reopen();
    int refused = 0;
    const auto meanwhile = [&] {
      for (const Kind kind : {Kind::kPut, Kind::kDelete, Kind::kGet}) {
        const std::string key = Key(random_() % 2 == 0 ? 690 + random_() % 20 : random_() % kKeys);
        OwnedBatch work;
        work.Add(kind, key, RandomBytes(random_, random_() % 400));
        work.RunOn(*store_);
        if (absl::IsDataLoss(work.batch.results[0].status)) {
          ++refused;
        } else {
          EXPECT_OK(model_.Follow(work.batch, kFrozenMillis));
        }
      }
      return true;
    };
    ASSERT_OK(Audit(meanwhile));
    EXPECT_GT(refused, 0);
    ASSERT_OK(IsWhole(*store_, model_));
  }
}

TEST_F(RebuildTest, KeysLostWithTheirLeafStayInDoubtUntilTheLossIsAccepted) {
  const ObjectId leaf = NodeAbove(606, 0);
  Ruin(RecordOf(606));
  Ruin(leaf);
  Ruin(RecordOf(100));
  EXPECT_GT(ScrubAll(*store_).unrepairable, 0);
  const std::string never = Key(606) + "never";
  for (int round = 0; round < 2; ++round) {
    const std::set<int> lost = LostNumbers();
    EXPECT_TRUE(lost.contains(100) && lost.contains(606));
    EXPECT_LE(lost.size(), 4) << "those two, and deleted keys of the one leaf";
    EXPECT_THAT(status().health_detail, HasSubstr("accept the loss"));
    const LostKeys listed = Must(store_->ListLostKeys(10));
    EXPECT_THAT(listed.keys, ElementsAre(Key(100)));
    ASSERT_EQ(listed.ranges.size(), 1);
    const auto [first, end] = listed.ranges[0];
    EXPECT_TRUE(Key(590) < first && first <= Key(606) && Key(606) < end && end < Key(620));

    for (const Kind kind : {Kind::kGet, Kind::kCheck, Kind::kPut, Kind::kDelete}) {
      OwnedBatch work;
      work.Add(kind, Key(606)).expected_version = 0;
      work.RunOn(*store_);
      EXPECT_CODE(work.batch.results[0].status, kDataLoss);
    }
    EXPECT_CODE(store_->Delete(Key(606)), kDataLoss);
    for (const bool reverse : {false, true}) {
      ScanCursor cursor{{.start_key = Key(500), .end_key = Key(700), .reverse = reverse}};
      const size_t before = std::distance(model_.entries.lower_bound(reverse ? end : Key(500)),
                                          model_.entries.lower_bound(reverse ? Key(700) : first));
      EXPECT_EQ(Must(store_->Scan(cursor, 1000, kMiB)).size(), before);
      EXPECT_CODE(store_->Scan(cursor, 1000, kMiB), kDataLoss);
      EXPECT_OK(ReadAll(*store_, {.start_key = Key(500), .end_key = first, .reverse = reverse}));
      EXPECT_OK(ReadAll(*store_, {.start_key = end, .reverse = reverse}));
    }
    EXPECT_OK(Run(Kind::kPut, never, 10));
    EXPECT_OK(Run(Kind::kGet, never));
    Reopen();
    ScrubAll(*store_);
  }

  for (int patience : {0, 30}) {
    EXPECT_CODE(store_->AcceptLoss([&] { return patience-- > 0; }), kCancelled);
    EXPECT_CODE(store_->Get(Key(606)), kDataLoss);
  }
  ASSERT_OK(store_->AcceptLoss());
  model_.entries.erase(Key(606));
  EXPECT_THAT(LostNumbers(), ElementsAre(100));
  ASSERT_OK(Run(Kind::kDelete, Key(100)));
  Reopen();
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(RebuildTest, RuinedRowsCostOnlyTheKeysWhoseRecordsLayThere) {
  ASSERT_OK(store_->Close());
  const Zone zone = EngineOf(store_->pool()).volume.geometry.zones()[0];
  const std::unique_ptr<SimulatedMedia> original = media_->KillImage();
  const StoreModel original_model = model_;
  for (int round = 0; round < (kSanitized ? 2 : 10); ++round) {
    store_.reset();
    media_ = original->KillImage();
    model_ = original_model;
    const uint64_t length = 1 + random_() % (3 * kChunkBytes);
    const uint64_t column = random_() % (zone.row_bytes - length);
    for (const uint64_t row :
         {zone.parity().offset, zone.data().offset + random_() % 2 * zone.row_bytes}) {
      media_->Scribble(row + column, AsBytes(RandomBytes(random_, length)));
    }
    Reopen();
    const auto other = NewMedia(SmallLayout({48}, 8));
    const auto salvaged = OpenFrozen(*other);
    ASSERT_OK(Store::Salvage(store_->pool(), *salvaged));
    const RawStore intact = Must(ReadAll(*salvaged));

    ScrubAll(*store_);
    EXPECT_THAT(status().health_detail, testing::Not(HasSubstr("one moment")));
    for (const int number : LostNumbers()) EXPECT_FALSE(intact.contains(Key(number)));
    ASSERT_OK(store_->AcceptLoss());
    for (const std::string& key : Must(store_->ListLostKeys(kKeys)).keys)
      ASSERT_OK(store_->Delete(key));
    model_.entries = intact;
    ASSERT_OK(IsWhole(*store_, model_));
  }
}

TEST_F(RebuildTest, ALeafThatIsLeftStillNamesItsLostKeys) {
  const ObjectId parent = NodeAbove(700, 1);
  Ruin(RecordOf(700));
  Ruin(parent);
  Reopen();
  ScrubAll(*store_);
  EXPECT_THAT(LostNumbers(), ElementsAre(700));
  const LostKeys listed = Must(store_->ListLostKeys(10));
  EXPECT_THAT(listed.keys, ElementsAre(Key(700)));
  EXPECT_THAT(listed.ranges, IsEmpty());
  ASSERT_OK(Run(Kind::kPut, Key(700)));
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(RebuildTest, ALostListOfDoubtsIsWrittenAgainOrCoversAllKeys) {
  const ObjectId leaf = NodeAbove(700, 0);
  Ruin(RecordOf(700));
  Ruin(leaf);
  ScrubAll(*store_);
  const auto ranges = Must(store_->ListLostKeys(10)).ranges;
  const auto ruin_list = [&] { Ruin(kv::Link(store_->pool().anchor(kv::kDoubtAnchor)).id()); };
  ruin_list();
  ScrubAll(*store_);
  Reopen();
  EXPECT_EQ(Must(store_->ListLostKeys(10)).ranges, ranges);
  ruin_list();
  Reopen();
  EXPECT_CODE(store_->Get("elsewhere"), kDataLoss);
  ASSERT_OK(store_->AcceptLoss());
  model_.entries.erase(Key(700));
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(RebuildTest, ARecordThatComesBackAfterItsKeyWasDeletedStaysOut) {
  const ObjectId leaf = NodeAbove(701, 0);
  const auto record = static_cast<uint64_t>(RecordOf(701));
  std::array<std::byte, 32> sound{};
  ASSERT_TRUE(media_->Read(record, sound));
  Ruin(ObjectId{record});
  Ruin(leaf);
  ScrubAll(*store_);
  ASSERT_OK(Run(Kind::kPut, Key(701)));
  ASSERT_OK(Run(Kind::kDelete, Key(701)));
  media_->Scribble(record, sound);
  ScrubAll(*store_);
  EXPECT_CODE(store_->Get(Key(701)), kDataLoss);
  ASSERT_OK(store_->AcceptLoss());
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(RebuildTest, AFullPoolHasRoomInWhatItLost) {
  int next = kKeys;
  for (const size_t size : {900, 100, 0}) {
    while (Run(Kind::kPut, Key(next), size).ok()) ++next;
  }
  for (const int level : {0, 1, 2}) {
    Ruin(NodeAbove(700, level));
    Reopen();
    ScrubAll(*store_);
    ASSERT_OK(IsWhole(*store_, model_)) << level << status().health_detail;
  }
}

TEST_F(RebuildTest, APowerCutAtAnyFenceLeavesTheSameOutcome) {
  const std::set<ObjectId> lost = {RecordOf(100), NodeAbove(100, 0), RecordOf(900),
                                   NodeAbove(900, 1)};
  for (const ObjectId id : lost) Ruin(id);
  Reopen();
  std::vector<std::unique_ptr<SimulatedMedia>> images;
  media_->SetObserver([&] { images.push_back(media_->CrashImage(random_())); });
  ScrubAll(*store_);
  media_->SetObserver(nullptr);
  const std::set<int> outcome = LostNumbers();
  ASSERT_TRUE(outcome.contains(100) && outcome.contains(900));
  std::ranges::shuffle(images, random_);
  images.resize(std::min<size_t>(images.size(), kSanitized ? 4 : 25));
  for (std::unique_ptr<SimulatedMedia>& image : images) {
    store_.reset();
    media_ = std::move(image);
    Reopen();
    EXPECT_TRUE(std::ranges::includes(LostNumbers(), outcome));
    ScrubAll(*store_);
    EXPECT_EQ(LostNumbers(), outcome);
  }
}

TEST(KeyRanges, HoldsWhatWasAddedAndOnlyGrowsWhenCoarsened) {
  std::mt19937_64 random(Seed());
  const auto key = [](uint64_t number) {
    return std::string(number % 30 == 0 ? 0 : 1, '0' + number);
  };
  for (int round = 0; round < 300; ++round) {
    kv::KeyRanges ranges;
    std::set<uint64_t> numbers;
    for (int i = 0; i < 6; ++i) {
      const uint64_t first = random() % 30;
      const uint64_t end = std::min<uint64_t>(30, first + 1 + random() % 5);
      ranges.Add({key(first), key(end)});
      for (uint64_t number = first; number < end; ++number) numbers.insert(number);
    }
    for (uint64_t i = 1; i < 30; ++i) ASSERT_EQ(ranges.Contains(key(i)), numbers.contains(i));
    ranges.Coarsen(12);
    EXPECT_LE(ranges.all().size(), 3);
    for (const uint64_t number : numbers) ASSERT_TRUE(ranges.Contains(key(number)));
  }
}

}  // namespace
}  // namespace pangolin::test
