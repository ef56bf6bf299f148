#include "engine/media/simulated/simulated_media.h"

#include <set>
#include <thread>
#include <vector>

#include <gmock/gmock.h>

#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

using testing::ElementsAre;

class SimulatedMediaTest : public testing::Test {
 protected:
  // Enough that an outcome with a chance of 1% is missed once in 10^13 runs.
  static constexpr uint64_t kImages = 3000;

  static void Put(Media& media, uint64_t offset, uint64_t word) {
    ASSERT_TRUE(media.Write(offset, BytesOf(word)));
  }

  static uint64_t Get(const Media& media, uint64_t offset) {
    uint64_t word = 0;
    EXPECT_TRUE(media.Read(offset, MutableBytesOf(word)));
    return word;
  }

  static void FlushWord(Media& media, uint64_t offset) {
    media.Flush(std::array{Range{offset, 8}});
  }

  // Every value that a power cut can leave in a word.
  [[nodiscard]] std::set<uint64_t> Outcomes(const SimulatedMedia& media, uint64_t offset) const {
    std::set<uint64_t> values;
    for (uint64_t i = 0; i < kImages; ++i) values.insert(Get(*media.CrashImage(seed_ + i), offset));
    return values;
  }

  const uint64_t seed_ = Seed();
  SimulatedMedia pmem_{kMiB};
  SimulatedMedia file_{kMiB, SimulatedMedia::Model::kFile};
};

TEST_F(SimulatedMediaTest, AStoreNeedsAFlushAndThenAFence) {
  Put(pmem_, 0, 1);
  ASSERT_OK(pmem_.FenceAll());
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(0, 1));
  FlushWord(pmem_, 0);
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(0, 1));
  EXPECT_EQ(pmem_.volatile_lines(), 1);
  ASSERT_OK(pmem_.Fence({}));
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(1));
  EXPECT_EQ(pmem_.volatile_lines(), 0);
}

TEST_F(SimulatedMediaTest, AnyValueSinceTheFlushedOneMaySurvive) {
  Put(pmem_, 0, 1);
  Put(pmem_, 0, 2);
  FlushWord(pmem_, 0);
  Put(pmem_, 0, 3);
  Put(pmem_, 0, 4);
  ASSERT_OK(pmem_.FenceAll());
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(2, 3, 4));
}

TEST_F(SimulatedMediaTest, AStoreTearsBetweenWordsAndNeverWithin) {
  ASSERT_TRUE(pmem_.Stream(0, AsBytes("aaaaaaaabbbbbbbb")));
  std::set<std::optional<std::string>> seen;
  for (uint64_t i = 0; i < kImages; ++i) seen.insert(ReadText(*pmem_.CrashImage(seed_ + i), 0, 16));
  const std::string zeros(8, '\0');
  EXPECT_THAT(
      seen, ElementsAre(zeros + zeros, zeros + "bbbbbbbb", "aaaaaaaa" + zeros, "aaaaaaaabbbbbbbb"));
}

TEST_F(SimulatedMediaTest, AFenceCoversOnlyItsOwnThreadsFlushes) {
  std::thread([&] {
    Put(pmem_, 0, 1);
    FlushWord(pmem_, 0);
  }).join();
  std::thread([&] { ASSERT_OK(pmem_.FenceAll()); }).join();
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(0, 1));
  ASSERT_OK(Persist(pmem_, {0, 8}));
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(1));
}

TEST_F(SimulatedMediaTest, OnlyItsOwnThreadCanFinishAStream) {
  const std::array<uint64_t, 8> line = {1};
  ASSERT_TRUE(pmem_.Stream(0, BytesOf(line)));
  std::thread([&] { ASSERT_OK(Persist(pmem_, {0, sizeof line})); }).join();
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(0, 1));
  ASSERT_OK(pmem_.Fence({}));
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(1));
}

TEST_F(SimulatedMediaTest, AFileSyncsOnlyTheRangesItIsGiven) {
  constexpr uint64_t kOther = SimulatedMedia::kSectorBytes;
  Put(file_, 0, 1);
  ASSERT_TRUE(file_.Stream(kOther, BytesOf(uint64_t{2})));
  ASSERT_OK(file_.Fence(std::array{Range{0, 8}}));
  EXPECT_THAT(Outcomes(file_, 0), ElementsAre(1));
  EXPECT_THAT(Outcomes(file_, kOther), ElementsAre(0, 2));
  std::thread([&] { ASSERT_OK(file_.FenceAll()); }).join();
  EXPECT_THAT(Outcomes(file_, kOther), ElementsAre(2));
}

TEST_F(SimulatedMediaTest, ASectorIsLeftAsItStoodAtOneMoment) {
  Put(file_, 0, 1);
  Put(file_, 256, 2);
  Put(file_, 0, 3);
  std::set<uint64_t> seen;
  for (uint64_t i = 0; i < kImages; ++i) {
    const auto image = file_.CrashImage({SimulatedMedia::kSectorBytes, 32, seed_ + i});
    seen.insert(10 * Get(*image, 0) + Get(*image, 256));
  }
  EXPECT_THAT(seen, ElementsAre(0, 10, 12, 32));
}

TEST_F(SimulatedMediaTest, AFailedSyncMakesNothingDurableEverAgain) {
  std::set<uint64_t> seen;
  for (uint64_t stores = 1; stores < 100; ++stores) {
    SimulatedMedia file(kMiB, SimulatedMedia::Model::kFile);
    file.FailFencesAfter(1);
    Put(file, 0, 1);
    ASSERT_OK(file.FenceAll());
    for (uint64_t left = stores; left > 0; --left) Put(file, 0, 2);
    EXPECT_CODE(file.FenceAll(), kUnavailable);
    const auto outcomes = Outcomes(file, 0);
    seen.insert(outcomes.begin(), outcomes.end());
    EXPECT_CODE(file.FenceAll(), kUnavailable);
    EXPECT_EQ(Outcomes(file, 0), outcomes);
    EXPECT_OK(file.CrashImage(seed_)->FenceAll());
  }
  EXPECT_THAT(seen, ElementsAre(1, 2));
}

TEST_F(SimulatedMediaTest, TheObserverRunsBeforeEachFenceTakesEffect) {
  std::vector<uint64_t> durable;
  pmem_.SetObserver([&] { durable.push_back(Get(*pmem_.CrashImage(Survival{}), 0)); });
  for (uint64_t word = 1; word <= 4; ++word) {
    if (word == 4) pmem_.SetObserver({});
    Put(pmem_, 0, word);
    ASSERT_OK(Persist(pmem_, {0, 8}));
  }
  EXPECT_THAT(durable, ElementsAre(0, 1, 2));
  EXPECT_EQ(pmem_.fence_count(), 4);
}

TEST_F(SimulatedMediaTest, AKillKeepsStoresVisibleButVolatile) {
  const std::array<uint64_t, 8> line = {1};
  ASSERT_TRUE(pmem_.Stream(0, BytesOf(line)));
  const auto image = pmem_.KillImage();
  ASSERT_OK(image->FenceAll());
  EXPECT_EQ(Get(*image, 0), 1);
  EXPECT_THAT(Outcomes(*image, 0), ElementsAre(0, 1));
  std::thread([&] { ASSERT_OK(Persist(*image, {0, 8})); }).join();
  EXPECT_THAT(Outcomes(*image, 0), ElementsAre(1));
}

TEST_F(SimulatedMediaTest, AnImageAndItsOriginalGoTheirOwnWays) {
  Put(pmem_, 0, 1);
  ASSERT_OK(Persist(pmem_, {0, 8}));
  const auto image = pmem_.CrashImage(seed_);
  Put(pmem_, 8, 2);
  Put(*image, 16, 3);
  ASSERT_OK(Persist(pmem_, {0, 24}));
  ASSERT_OK(Persist(*image, {0, 24}));
  EXPECT_THAT((std::array{Get(pmem_, 0), Get(pmem_, 8), Get(pmem_, 16)}), ElementsAre(1, 2, 0));
  EXPECT_THAT((std::array{Get(*image, 0), Get(*image, 8), Get(*image, 16)}), ElementsAre(1, 0, 3));
  EXPECT_THAT(Outcomes(pmem_, 16), ElementsAre(0));
  EXPECT_THAT(Outcomes(*image, 8), ElementsAre(0));
}

TEST_F(SimulatedMediaTest, DamageOutlivesACrashWhateverWasVolatile) {
  Put(pmem_, 0, 1);
  Put(pmem_, 8, 2);
  Put(pmem_, kPageBytes, 3);
  pmem_.Scribble(0, BytesOf(uint64_t{9}));
  ASSERT_OK(pmem_.PoisonPage(kPageBytes));
  EXPECT_THAT(Outcomes(pmem_, 0), ElementsAre(9));
  EXPECT_THAT(Outcomes(pmem_, 8), ElementsAre(0, 2));
  EXPECT_TRUE(pmem_.CrashImage(seed_)->IsBad(kPageBytes));
  ASSERT_OK(pmem_.ClearPage(kPageBytes));
  EXPECT_THAT(Outcomes(pmem_, kPageBytes), ElementsAre(0));
}

TEST_F(SimulatedMediaTest, OffersPlatformReportsOnlyWhenAsked) {
  ASSERT_OK(pmem_.PoisonPage(kPageBytes));
  EXPECT_CODE(pmem_.ListBadPages(), kUnimplemented);
  EXPECT_CODE(pmem_.UnsafeShutdownCount(), kUnimplemented);
  pmem_.SetListsBadPages(true);
  pmem_.SetUnsafeShutdownCount(7);
  const auto image = pmem_.CrashImage(seed_);
  EXPECT_THAT(Must(image->ListBadPages()), ElementsAre(kPageBytes));
  EXPECT_EQ(Must(image->UnsafeShutdownCount()), 7);
}

TEST_F(SimulatedMediaTest, FingerprintsAreEqualExactlyWhenImagesAre) {
  std::mt19937_64 random(seed_);
  constexpr uint64_t kWrittenBytes = 256;
  for (int i = 0; i < 12; ++i) Put(pmem_, 8 * (random() % (kWrittenBytes / 8)), random() % 3);
  std::set<uint64_t> fingerprints;
  std::set<std::optional<std::string>> contents;
  std::set<std::pair<uint64_t, std::optional<std::string>>> pairs;
  for (uint64_t i = 0; i < kImages; ++i) {
    const auto image = pmem_.CrashImage(seed_ + i);
    ASSERT_EQ(image->Fingerprint(), pmem_.CrashImage(seed_ + i)->Fingerprint());
    fingerprints.insert(image->Fingerprint());
    contents.insert(ReadText(*image, 0, kWrittenBytes));
    pairs.emplace(image->Fingerprint(), ReadText(*image, 0, kWrittenBytes));
  }
  EXPECT_EQ(fingerprints.size(), pairs.size());
  EXPECT_EQ(contents.size(), pairs.size());

  const uint64_t before = pmem_.Fingerprint();
  ASSERT_OK(pmem_.PoisonPage(8 * kPageBytes));
  EXPECT_NE(pmem_.Fingerprint(), before);
}

}  // namespace
}  // namespace pangolin::test
