// Damage to the history costs no key and no write, and never gives a watcher a gap.
#include "engine/kv/schema.h"
#include "engine/media/disk/disk_media.h"
#include "tests/watch/watch_testing.h"

namespace pangolin::test {
namespace {

using testing::ElementsAre;

class HistoryDamage : public WatchedStore {
 protected:
  // The page of the block that holds this number.
  uint64_t PageOfBlock(uint64_t number) {
    uint64_t page = 0;
    EXPECT_OK(store_->pool().ForEachObject([&](ObjectId id, ObjectView object) {
      if (object.type != kv::kBlockType) return absl::OkStatus();
      const auto header = LoadAs<kv::BlockHeader>(object.bytes.data());
      if (header.tag != 0 && header.number == number) page = PageOf(id);
      return absl::OkStatus();
    }));
    return page;
  }
  static uint64_t PageOf(ObjectId id) { return RoundDown(static_cast<uint64_t>(id), kPageBytes); }
  uint64_t end() { return store_->pool().anchor(kv::kHistoryEndAnchor); }

  std::array<uint64_t, 2> WithParity(uint64_t page) {
    EXPECT_OK(EngineOf(store_->pool()).journal.Checkpoint());
    return {page, EngineOf(store_->pool()).volume.geometry.ParityOf(page)};
  }
  void Ruin(uint64_t page) {
    for (const uint64_t at : WithParity(page)) HarmPage(*media_, at, Harm::kRandomBytes, random_);
  }
  void ExpectWhole() {
    ScrubAll(*store_);
    const PoolStatus status = store_->pool().GetStatus();
    EXPECT_EQ(status.health, Health::kOk) << status.health_detail;
    EXPECT_OK(CheckNow(*store_));
  }

  std::mt19937_64 random_{Seed()};
};

TEST_F(HistoryDamage, OfOnePageIsRepairedFromParity) {
  Open(kBandBytes, 0);
  for (const Harm harm : {Harm::kZeros, Harm::kRandomBytes, Harm::kPoison}) {
    const std::string position = Now();
    Put("first", "1");
    Put("second", "2");
    HarmPage(*media_, WithParity(PageOfBlock(end() - 2))[0], harm, random_);
    EXPECT_THAT(Must(Since(position)), ElementsAre("put first=1", "put second=2"));
  }
  ExpectWhole();
}

TEST_F(HistoryDamage, BeyondRepairIsNoGapBeforeOrAfterAScrub) {
  Open(kBandBytes, 0);
  const std::string before = Now();
  Put("first", "1");
  Put("second", "2");
  const std::string after = Now();
  Put("third", "3");
  Ruin(PageOfBlock(end() - 3));
  for (int scrubs = 0; scrubs < 2; ++scrubs) {
    EXPECT_CODE(Since(before), kOutOfRange);
    EXPECT_THAT(Must(Since(after)), ElementsAre("put third=3"));
    ExpectWhole();
  }
}

TEST_F(HistoryDamage, BeyondRepairIsOverwrittenByTheNextWrites) {
  Open(kBandBytes, 0);
  Put("key", "1");
  Ruin(PageOfBlock(end() - 1));
  WriteAbout(2 * kBandBytes);
  const std::string position = Now();
  WriteAbout(40'000);
  EXPECT_EQ(Must(Since(position)).size(), 10);
  ExpectWhole();
}

TEST_F(HistoryDamage, ToTheListIsMendedFromMemory) {
  Open(kBandBytes, 0);
  const std::string position = Now();
  Put("key", std::string(1000, 'v'));
  Ruin(PageOf(ObjectId{store_->pool().anchor(kv::kHistoryAnchor)}));
  ExpectWhole();
  Open(std::nullopt);
  EXPECT_THAT(Must(Since(position)), ElementsAre("put key=1000 bytes"));
}

TEST_F(HistoryDamage, ToTheListOfAClosedPoolBeginsAnotherAndLeaksNothing) {
  Open(kBandBytes, 0);
  const std::string position = Now();
  Put("key", std::string(1000, 'v'));
  Ruin(PageOf(ObjectId{store_->pool().anchor(kv::kHistoryAnchor)}));
  Open(kBandBytes, 0);
  EXPECT_CODE(Since(position), kOutOfRange);
  ExpectWhole();
}

TEST_F(HistoryDamage, ThatIsUnreadableIsPassedOverAndComesBack) {
  media_ = NewMedia(SmallLayout({320}, 8), SimulatedMedia::Model::kFile);
  const std::unique_ptr<Media> disk = MakeDiskMedia(*media_);
  store_ = Must(Store::Open(
      OpenPool(*disk),
      {.reap_in_background = false, .history_bytes = 4 * kBandBytes, .watch_buffer_bytes = 0}));
  const std::string position = Now();
  Put("filler", "1");
  for (const uint64_t page : WithParity(PageOfBlock(end() - 1))) {
    media_->FailReads({page, kPageBytes});
  }
  WriteAbout(40'000);
  EXPECT_CODE(Since(position), kUnavailable);
  media_->HealReads();
  ExpectWhole();
  EXPECT_EQ(Must(Since(position)).size(), 11);
  store_.reset();
}

TEST_F(HistoryDamage, OutlastsWritesThatFailInAnOutage) {
  media_ = NewMedia(SmallLayout({320}, 8), SimulatedMedia::Model::kFile);
  const std::unique_ptr<Media> disk = MakeDiskMedia(*media_);
  store_ = Must(Store::Open(
      OpenPool(*disk),
      {.reap_in_background = false, .history_bytes = kBandBytes, .watch_buffer_bytes = 0}));
  const std::string position = Now();
  WriteAbout(kBandBytes / 2);
  ASSERT_OK(EngineOf(store_->pool()).journal.Checkpoint());
  for (uint64_t number = 0; number < 64; ++number) {
    for (const uint64_t page : WithParity(PageOfBlock(end() - 1 - number))) {
      media_->FailReads({page, kPageBytes});
    }
  }
  for (int tries = 0; tries < 30; ++tries) {
    EXPECT_CODE(store_->Put("filler", std::string(4000, 'g')), kUnavailable);
  }
  media_->HealReads();
  ExpectWhole();
  WriteAbout(kBandBytes / 4);
  EXPECT_EQ(Must(Since(position)).size(), kBandBytes / 2 / 4000 + kBandBytes / 4 / 4000);
  store_.reset();
}

// A copy would keep them for ever.
TEST_F(HistoryDamage, EndsWatchesWhenKeysThatNobodyCanNameAreGivenUp) {
  Open(kBandBytes);
  Put("gone", std::string(1000, 'v'));
  const auto watcher = Watch({.prefix = "g"});
  const std::string before = Now();
  ObjectId record{};
  ASSERT_OK(store_->pool().ForEachObject([&](ObjectId id, ObjectView object) {
    if (object.type == kv::kRecordType) record = id;
    return absl::OkStatus();
  }));
  Ruin(PageOf(record));
  Ruin(PageOf(ObjectId{store_->pool().anchor(kv::kTreeAnchor)}));
  ASSERT_OK(store_->AcceptLoss());
  ASSERT_EQ(Must(store_->Get("gone")), std::nullopt);
  EXPECT_CODE(watcher->Next(), kOutOfRange);
  const std::string after = Now();
  EXPECT_CODE(Since(before), kOutOfRange);
  EXPECT_OK(Since(after));
}

}  // namespace
}  // namespace pangolin::test
