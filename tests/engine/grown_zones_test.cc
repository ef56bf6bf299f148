// The zones that growth adds: their sizes and their protection. On simulated media.
#include <absl/strings/str_cat.h>
#include <gmock/gmock.h>
#include <pangolin/transaction.h>

#include "engine/pool/growth.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class GrownZones : public testing::Test {
 protected:
  [[nodiscard]] Pool& pool() const { return store_->pool(); }
  [[nodiscard]] const Geometry& geometry() const { return EngineOf(pool()).volume.geometry; }

  absl::Status AddZones(const std::vector<uint32_t>& zone_chunks) {
    uint64_t pool_bytes = geometry().end();
    for (const uint32_t chunks : zone_chunks) pool_bytes += chunks * kChunkBytes;
    return AppendZones(pool().impl(), zone_chunks, pool_bytes);
  }

  void FillUp() {
    for (absl::Status status; status.ok();) {
      const std::string key = absl::StrCat("key", model_.entries.size());
      const std::string value = RandomBytes(random_, 3000);
      const absl::StatusOr<uint64_t> version = store_->Put(key, value);
      if (version.ok()) model_.entries[key] = {value, *version};
      status = version.status();
    }
  }

  void Restart(std::unique_ptr<SimulatedMedia> image) {
    store_.reset();
    media_ = std::move(image);
    store_ = OpenFrozen(*media_);
  }

  std::mt19937_64 random_{Seed()};
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({22}, 4, random_()));
  std::unique_ptr<Store> store_ = OpenFrozen(*media_);
  StoreModel model_;
};

TEST_F(GrownZones, AreAtMost16GiBAndNoneIsTiny) {
  const PoolLayout layout = PoolLayout::ForSize(kMinPoolBytes);
  Restart(NewMedia(layout));
  const uint64_t pool_bytes = kMinPoolBytes + 16 * kGiB + kChunkBytes + 5;
  ASSERT_OK(pool().Grow(pool_bytes));
  Restart(media_->CrashImage(Survival()));
  ASSERT_EQ(geometry().zones().size(), 3);
  EXPECT_EQ(geometry().end(), pool_bytes - 5);
  for (const Zone& zone : geometry().zones().last(2)) {
    EXPECT_EQ((zone.data().end() - zone.start) / kGiB, 8);
  }
  EXPECT_EQ(pool().GetStatus().faults.repaired, 0);
}

TEST_F(GrownZones, EndAtTheLimitWithAClearError) {
  ASSERT_OK(AddZones(std::vector<uint32_t>(kMaxZones - 2, 6)));
  EXPECT_CODE(pool().Grow(geometry().end() + 16 * kGiB + kChunkBytes), kInvalidArgument);
  ASSERT_OK(pool().Grow(geometry().end() + kMinGrowthBytes));
  const absl::Status status = pool().Grow(geometry().end() + kMinGrowthBytes);
  EXPECT_CODE(status, kInvalidArgument);
  EXPECT_THAT(status.message(), testing::HasSubstr("960 zones, which is the limit"));
  Restart(media_->CrashImage(Survival()));
  EXPECT_EQ(pool().GetStatus().zones, kMaxZones);
  EXPECT_OK(store_->Put("key", "value"));
}

TEST_F(GrownZones, SurviveOverwritesOfMostOfTheReportedRowAcrossTheirBoundaries) {
  FillUp();
  ASSERT_OK(AddZones({10}));
  ASSERT_OK(AddZones({18}));
  FillUp();
  const uint64_t row_bytes = pool().GetStatus().space.row_bytes;
  ASSERT_EQ(row_bytes, geometry().zones()[1].row_bytes);
  ASSERT_LT(row_bytes, geometry().zones()[0].row_bytes);
  ASSERT_OK(IsWhole(*store_, model_));

  const uint64_t length = row_bytes * 9 / 10;
  const uint64_t last = geometry().end() - length;
  const uint64_t stride = kSanitized ? 3 * length : length / 2;
  for (uint64_t at = geometry().zones()[1].start - length; at < last + stride; at += stride) {
    const uint64_t offset = std::min(last, at + random_() % (length / 2));
    SCOPED_TRACE(offset);
    media_->Scribble(offset, AsBytes(RandomBytes(random_, length)));
    if (random_() % 2 == 0) Restart(media_->CrashImage(random_()));
    ASSERT_OK(ServesAll(*store_, model_));
    ASSERT_OK(IsWhole(*store_, model_));
  }
}

TEST_F(GrownZones, SurviveTheLossOfAPageInEachPart) {
  ASSERT_OK(AddZones({10}));
  FillUp();
  const Zone zone = geometry().zones()[1];
  for (const uint64_t page : {zone.table_offset, zone.table_offset + zone.mirror_distance(),
                              zone.parity().offset, zone.data().offset}) {
    for (const Harm harm : {Harm::kZeros, Harm::kOneBit, Harm::kPoison}) {
      const uint64_t repaired = pool().GetStatus().faults.repaired;
      HarmPage(*media_, page, harm, random_);
      ASSERT_OK(ServesAll(*store_, model_));
      ASSERT_OK(IsWhole(*store_, model_));
      EXPECT_GT(pool().GetStatus().faults.repaired, repaired) << page;
    }
  }
}

TEST_F(GrownZones, TakeOverflowEvenIfTheyAreShorterThanARowOfTheZoneBefore) {
  Restart(NewMedia(SmallLayout({200}, 4)));
  Transaction transaction(pool());
  const std::string bytes = RandomBytes(random_, 3 * kMinLogBytes / 4);
  const ObjectId id = Must(transaction.Allocate(bytes.size(), 1)).id;
  ASSERT_OK(transaction.Commit());
  // Quicker than filling all but the last chunk.
  Heap& heap = EngineOf(pool()).heap;
  while (heap.ClaimExtent(1)) continue;
  heap.Release(geometry().chunk_count() - 1);

  ASSERT_OK(AddZones({40}));
  ASSERT_LT(geometry().zones()[1].data_chunks, geometry().zones()[0].row_chunks());
  CopyTo(Must(transaction.Open(id)).data(), AsBytes(bytes));
  ASSERT_OK(transaction.Commit());
  EXPECT_TRUE(Must(CheckNow(pool())).objects.at(static_cast<uint64_t>(id)).bytes == bytes);
}

TEST_F(GrownZones, AreLeftToTheNextPassByAScrubThatIsUnderWay) {
  const uint64_t end = geometry().end();
  const ScrubProgress pass = Must(pool().Scrub([&](const ScrubProgress& /*progress*/) {
    return geometry().end() > end || AddZones({10}).ok();
  }));
  EXPECT_EQ(pass.scanned_bytes, end);
  EXPECT_EQ(pass.total_bytes, end);
  EXPECT_EQ(ScrubAll(pool()).scanned_bytes, end + 10 * kChunkBytes);
}

TEST_F(GrownZones, AreNotAddedIfASyncFails) {
  const uint64_t end = geometry().end();
  media_->FailFencesAfter(0);
  EXPECT_CODE(AddZones({10}), kUnavailable);
  EXPECT_EQ(pool().GetStatus().health, Health::kReadOnly);
  EXPECT_EQ(pool().GetStatus().space.pool_bytes, end);
}

}  // namespace
}  // namespace pangolin::test
