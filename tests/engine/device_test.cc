// A disk fails reads that later succeed, and rots beneath its cache. Neither costs any data.
#include <pangolin/transaction.h>

#include "engine/base/unreadable.h"
#include "engine/media/disk/disk_media.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class DeviceTest : public testing::Test {
 protected:
  static constexpr uint64_t kObjectBytes = 1008;  // four to a page

  void SetUp() override {
    Reopen();
    Transaction transaction(*pool_);
    for (int i = 0; i < 1200; ++i) {
      const NewObject object = Must(transaction.Allocate(kObjectBytes, 1));
      CopyTo(object.bytes.data(),
             AsBytes(objects_[object.id] = RandomBytes(random_, kObjectBytes)));
      if (i % 20 == 19) {
        ASSERT_OK(transaction.Commit());
      }
    }
    ASSERT_OK(CheckNow(*pool_));
  }

  absl::Status TryReopen(const PoolOptions& options = {}) {
    pool_.reset();
    disk_ = MakeDiskMedia(*file_);
    absl::StatusOr<std::unique_ptr<Pool>> pool = Pool::Impl::Open(*disk_, options);
    if (!pool.ok()) return pool.status();
    pool_ = *std::move(pool);
    return absl::OkStatus();
  }
  void Reopen() { ASSERT_OK(TryReopen()); }
  void CutPower() {
    std::unique_ptr<SimulatedMedia> image = file_->CrashImage(Survival());
    pool_.reset();
    disk_.reset();
    file_ = std::move(image);
  }

  // Returns how many cannot be read for now.
  size_t ReadAll() {
    size_t unreadable = 0;
    ReadBuffer buffer;
    for (const auto& [id, bytes] : objects_) {
      const absl::StatusOr<ObjectView> object = pool_->Read(id, buffer);
      unreadable += IsUnreadable(object.status());
      EXPECT_TRUE(object.ok() ? AsText(object->bytes) == bytes : IsUnreadable(object.status()))
          << object.status();
    }
    return unreadable;
  }

  absl::Status Change(ObjectId id) {
    Transaction transaction(*pool_);
    const std::string bytes = RandomBytes(random_, kObjectBytes);
    const absl::StatusOr<MutableBytes> object = transaction.Open(id);
    if (!object.ok()) return object.status();
    CopyTo(object->data(), AsBytes(bytes));
    absl::Status status = transaction.Commit();
    if (status.ok()) objects_[id] = bytes;
    return status;
  }

  absl::Status Free(ObjectId id) {
    Transaction transaction(*pool_);
    absl::Status status = transaction.Free(id);
    if (status.ok()) status = transaction.Commit();
    if (status.ok()) objects_.erase(id);
    return status;
  }

  void ExpectWhole() {
    EXPECT_EQ(ScrubAll(*pool_).unrepairable, 0);
    EXPECT_EQ(status().health, Health::kOk) << status().health_detail;
    CutPower();
    ASSERT_NO_FATAL_FAILURE(Reopen());
    EXPECT_EQ(ReadAll(), 0);
    EXPECT_EQ(Must(CheckNow(*pool_)).objects.size(), objects_.size());
  }

  [[nodiscard]] PoolStatus status() const { return pool_->GetStatus(); }
  [[nodiscard]] uint64_t PageInRow(uint64_t row) const {
    return zone_.data().offset + row * zone_.row_bytes;
  }
  void FailReads(std::initializer_list<uint64_t> pages) {
    for (const uint64_t page : pages) file_->FailReads({page, kPageBytes});
  }

  std::mt19937_64 random_{Seed()};
  const PoolLayout layout_ = SmallLayout({64}, 8);
  const Zone zone_ =
      Must(Geometry::Make(layout_.rows, layout_.log_bytes, layout_.zone_chunks)).zones()[0];
  std::unique_ptr<SimulatedMedia> file_ = NewMedia(layout_, SimulatedMedia::Model::kFile);
  std::unique_ptr<Media> disk_;
  std::unique_ptr<Pool> pool_;
  std::map<ObjectId, std::string> objects_;
};

TEST_F(DeviceTest, AnOutageChangesNothingAndLeavesThePoolWritable) {
  const uint64_t before = file_->fence_count();
  file_->FailReads({0, file_->size()});
  EXPECT_EQ(ReadAll(), objects_.size());
  EXPECT_TRUE(IsUnreadable(Change(objects_.begin()->first)));
  EXPECT_CODE(pool_->Scrub([](const ScrubProgress&) { return true; }), kUnavailable);
  EXPECT_CODE(pool_->GiveUpUnreadable(), kUnavailable);
  EXPECT_EQ(status().health, Health::kDataLoss);
  EXPECT_GT(status().unreadable_pages, 0);
  EXPECT_EQ(file_->fence_count(), before);

  file_->HealReads();
  EXPECT_EQ(ReadAll(), 0);
  EXPECT_OK(Change(objects_.begin()->first));
  EngineOf(*pool_).mender.RetryUnreadable();
  EXPECT_EQ(status().health, Health::kOk);
  EXPECT_EQ(status().faults.media_errors + status().faults.unrepairable, 0);
  ExpectWhole();
}

TEST_F(DeviceTest, AnyOneSectorThatNeverReadsAgainFailsNoCall) {
  for (const uint64_t page : {uint64_t{0}, kCheckpointOffset, kLedgerOffset, kLogOffset,
                              zone_.table_offset, zone_.parity().offset, PageInRow(0)}) {
    SCOPED_TRACE(page);
    const uint64_t before = status().faults.media_errors;
    FailReads({page});
    EXPECT_OK(Change(objects_.begin()->first));
    EXPECT_EQ(ReadAll(), 0);
    ScrubAll(*pool_);
    EXPECT_EQ(status().faults.media_errors, before + 1);
    ExpectWhole();
  }
}

TEST_F(DeviceTest, RotBeneathTheCacheIsMendedBeforeItsColumnGetsMore) {
  ASSERT_OK(Change(objects_.begin()->first));  // one of the pages is held
  for (const uint64_t page : {PageInRow(0), PageInRow(1), PageInRow(2), zone_.parity().offset,
                              uint64_t{0}, zone_.mirror_distance(), zone_.table_offset}) {
    Page rot;
    CopyTo(rot.data(), AsBytes(RandomBytes(random_, kPageBytes)));
    ASSERT_TRUE(file_->Rot(page, rot));
    EXPECT_EQ(ScrubAll(*pool_).repaired, page == PageInRow(0) ? 0 : 1) << page;
  }
  CutPower();
  EXPECT_OK(CheckPool(*file_));
}

TEST_F(DeviceTest, FreeingAllThatUnreadablePagesHeldClearsThem) {
  FailReads({PageInRow(0), PageInRow(1)});
  ASSERT_EQ(ReadAll(), 8);
  const std::vector<ObjectId> lost = pool_->LostObjects();
  ASSERT_EQ(lost.size(), 8);
  for (const ObjectId id : lost) {
    EXPECT_EQ(file_->unreadable_page_count(), 2);
    ASSERT_OK(Free(id));
    EXPECT_CODE(Free(id), kNotFound);
  }
  EXPECT_EQ(file_->unreadable_page_count(), 0);
  EXPECT_EQ(status().health, Health::kOk) << status().health_detail;
  ExpectWhole();
}

TEST_F(DeviceTest, AnObjectFreedUnreadDoesNotComeBackAndItsNeighboursDo) {
  FailReads({PageInRow(0), PageInRow(1)});
  const ObjectId id{PageInRow(0)};
  ASSERT_OK(Free(id));
  ASSERT_OK(EngineOf(*pool_).journal.Checkpoint());
  CutPower();
  Reopen();
  file_->HealReads();
  ReadBuffer buffer;
  EXPECT_FALSE(pool_->TryRead(id, buffer));
  EXPECT_CODE(pool_->Read(id, buffer), kNotFound);
  EXPECT_OK(pool_->ForEachObject([&](ObjectId found, ObjectView /*object*/) {
    return found == id ? absl::InternalError("it is back") : absl::OkStatus();
  }));
  ExpectWhole();
}

TEST_F(DeviceTest, OnlySoManyObjectsCanBeFreedUnread) {
  file_->FailReads(zone_.data());
  file_->FailReads(zone_.parity());
  size_t freed = 0;
  // Every other one, so that no page is ever vacant.
  absl::Status last;
  for (auto object = objects_.begin(); last.ok(); freed += last.ok()) {
    const ObjectId id = object->first;
    std::advance(object, 2);
    last = Free(id);
  }
  EXPECT_EQ(freed, LedgerPage::kMaxDeferred);
  EXPECT_TRUE(IsUnreadable(last)) << last;
  file_->HealReads();
  ExpectWhole();
}

TEST_F(DeviceTest, NewObjectsGoWhereParityCanBeRead) {
  const ObjectId last = objects_.rbegin()->first;
  const uint64_t stripe = EngineOf(*pool_).volume.StripeOf(static_cast<uint64_t>(last));
  file_->FailReads({stripe, kChunkBytes});
  file_->FailReads({PageInRow(0) + zone_.ColumnOf(stripe), kChunkBytes});
  int failures = 0;
  for (int i = 0; i < 100; ++i) {
    Transaction transaction(*pool_);
    objects_[Must(transaction.Allocate(kObjectBytes, 1)).id] = std::string(kObjectBytes, '\0');
    if (transaction.Commit().ok()) continue;
    ++failures;
    objects_.erase(std::prev(objects_.end()));
  }
  EXPECT_EQ(failures, 1);
  file_->HealReads();
  ExpectWhole();
}

TEST_F(DeviceTest, GivingUpTurnsWhatWasUnreadableIntoLoss) {
  FailReads({PageInRow(0), PageInRow(1)});
  ASSERT_EQ(ReadAll(), 8);
  ASSERT_OK(pool_->GiveUpUnreadable());
  EXPECT_EQ(status().unreadable_pages, 0);
  ASSERT_EQ(pool_->LostObjects().size(), 8);
  for (const ObjectId id : pool_->LostObjects()) {
    ReadBuffer buffer;
    EXPECT_CODE(pool_->Read(id, buffer), kDataLoss);
    ASSERT_OK(Free(id));
  }
  ExpectWhole();
}

TEST_F(DeviceTest, AnOpenWaitsForMetadataThatMayComeBack) {
  ASSERT_OK(Change(objects_.begin()->first));
  CutPower();
  const uint64_t before = file_->Fingerprint();
  for (const Range range :
       {Range{0, kPageBytes}, Range{kCheckpointOffset, 2 * kPageBytes},
        Range{kLedgerOffset, 2 * kPageBytes}, Range{kLogOffset, kPageBytes}, zone_.table()}) {
    file_->FailReads(range);
    file_->FailReads({range.offset + zone_.mirror_distance(), range.length});
    EXPECT_CODE(TryReopen(), kUnavailable) << range.offset;
    file_->HealReads();
    EXPECT_EQ(file_->Fingerprint(), before);
  }
  EXPECT_CODE(TryReopen({.admit =
                             [](const PoolPreview& preview) {
                               return preview.has_objects ? absl::AbortedError("")
                                                          : absl::OkStatus();
                             }}),
              kAborted);
  EXPECT_EQ(file_->Fingerprint(), before);
  Reopen();
  ExpectWhole();
}

TEST_F(DeviceTest, AReplayThatNeedsAnUnreadablePageKeepsItsLogUnlessTheOperatorGivesUp) {
  ASSERT_OK(Change(ObjectId{PageInRow(0)}));
  CutPower();
  FailReads({PageInRow(0), PageInRow(1)});
  const std::unique_ptr<SimulatedMedia> for_good = file_->KillImage();
  Reopen();
  EXPECT_EQ(status().health, Health::kReadOnly);
  EXPECT_EQ(ReadAll(), 8);
  file_->HealReads();
  EXPECT_EQ(ReadAll(), 0);
  Reopen();
  ExpectWhole();

  const std::unique_ptr<Media> disk = MakeDiskMedia(*for_good);
  const auto pool = OpenPool(*disk, {.accept_log_loss = true});
  EXPECT_OK(pool->Writable());
  EXPECT_EQ(pool->GetStatus().health, Health::kDataLoss);
}

TEST_F(DeviceTest, AnOpenReplacesABadPageOfTheLogWhoseRecordsItHas) {
  ASSERT_OK(EngineOf(*pool_).journal.Checkpoint(Journal::Pause(EngineOf(*pool_).journal)));
  ASSERT_OK(Change(objects_.begin()->first));
  CutPower();
  FailReads({kLogOffset});
  Reopen();
  ASSERT_OK(pool_->Writable());
  EXPECT_EQ(file_->unreadable_page_count(), 0);
  ExpectWhole();
}

// ext4 can take a page whose write-back has failed, sync it, and still leave the device as it was.
TEST(Creation, ThatIsBegunAgainReachesTheDevice) {
  const PoolLayout layout = SmallLayout({32}, 8);
  for (uint64_t good_syncs = 1; good_syncs < 5; ++good_syncs) {
    SimulatedMedia file(layout.pool_bytes, SimulatedMedia::Model::kFile);
    file.FailOneFenceAfter(good_syncs);
    EXPECT_CODE(FormatPool(*MakeDiskMedia(file), layout, false), kUnavailable);
    PoolLayout again = layout;
    again.seed += 2;
    ASSERT_OK(FormatPool(*MakeDiskMedia(file), again, false));
    EXPECT_OK(CheckPool(*file.CrashImage(Survival()))) << good_syncs;
  }
}

// Pools of one size, and of others; with the damaged one's writes in place, or only in its log.
TEST(ForeignBytes, OverEitherSuperblockAreDamageLikeAnyOther) {
  const auto make = [](const PoolLayout& layout, bool in_place) {
    const auto media = NewMedia(layout, SimulatedMedia::Model::kFile);
    const auto pool = OpenPool(*media);
    Transaction transaction(*pool);
    transaction.SetRoot(Must(transaction.Allocate(100, layout.seed)).id);
    EXPECT_OK(transaction.Commit());
    if (in_place) {
      EXPECT_OK(pool->Close());
    }
    return media->CrashImage(Survival());
  };
  const PoolLayout ours = SmallLayout({200}, 8, 11);
  const Zone zone = Must(Geometry::Make(ours.rows, ours.log_bytes, ours.zone_chunks)).zones()[0];
  for (const PoolLayout& theirs : {SmallLayout({200}, 8, 13), SmallLayout({200}, 100, 13),
                                   SmallLayout({16}, 8, 13), SmallLayout({400}, 8, 13)}) {
    const auto other = make(theirs, true);
    for (const bool in_place : {true, false}) {
      for (const uint64_t offset : {uint64_t{0}, zone.mirror_distance()}) {
        for (const uint64_t length :
             {kPageBytes, kLogOffset, zone.meta_bytes, zone.row_bytes * 9 / 10}) {
          const Range range = Range{offset, length}.Intersect({0, other->size()});
          // The limits in docs/faults.md: what is left is just as well the other pool, with damage.
          if (length > zone.meta_bytes && theirs.pool_bytes == ours.pool_bytes &&
              (!in_place || offset != 0 || theirs.rows != ours.rows)) {
            continue;
          }
          SCOPED_TRACE(testing::Message() << theirs.zone_chunks[0] << " chunks, " << theirs.rows
                                          << " rows, " << offset << "+" << length);
          const auto media = make(ours, in_place);
          std::vector<std::byte> bytes(range.length);
          ASSERT_TRUE(bytes.empty() || other->Read(range.offset, bytes));
          media->Scribble(offset, bytes);
          const auto pool = OpenPool(*media);
          ReadBuffer buffer;
          EXPECT_EQ(Must(pool->Read(pool->root(), buffer)).type, ours.seed);
          EXPECT_EQ(ScrubAll(*pool).unrepairable, 0);
          EXPECT_OK(CheckNow(*pool));
        }
      }
    }
  }
}

// As on a device that held the other pool first, or after an earlier overwrite.
TEST(ForeignBytes, GainNothingFromTheirSlotsInOurFreeSpace) {
  const auto make = [](const PoolLayout& layout, uint64_t chunks) {
    const auto media = NewMedia(layout, SimulatedMedia::Model::kFile);
    const auto pool = OpenPool(*media);
    Transaction transaction(*pool);
    for (uint64_t left = 2 * chunks; left > 0; --left) {
      transaction.SetRoot(Must(transaction.Allocate(kMaxSlotObjectBytes, layout.seed)).id);
      EXPECT_OK(transaction.Commit());
    }
    EXPECT_OK(pool->Close());
    return media->CrashImage(Survival());
  };
  const PoolLayout ours = SmallLayout({200}, 16, 11);
  const Zone zone = Must(Geometry::Make(ours.rows, ours.log_bytes, ours.zone_chunks)).zones()[0];
  const uint64_t row_chunks = zone.row_bytes / kChunkBytes;
  const auto other = make(SmallLayout({200}, 16, 13), 3 * row_chunks);
  for (const auto& [chunks, length] :
       {std::pair(uint64_t{1}, kLogOffset), {row_chunks + 1, zone.meta_bytes}}) {
    for (const uint64_t offset : {uint64_t{0}, zone.mirror_distance()}) {
      SCOPED_TRACE(testing::Message() << chunks << " chunks, " << offset << "+" << length);
      const auto media = make(ours, chunks);
      for (const Range range :
           {Range{zone.data().offset + chunks * kChunkBytes, 2 * zone.row_bytes},
            Range{offset, length}}) {
        std::vector<std::byte> bytes(range.length);
        ASSERT_TRUE(other->Read(range.offset, bytes));
        media->Scribble(range.offset, bytes);
      }
      const auto pool = OpenPool(*media);
      ReadBuffer buffer;
      EXPECT_EQ(Must(pool->Read(pool->root(), buffer)).type, ours.seed);
      EXPECT_EQ(ScrubAll(*pool).unrepairable, 0);
    }
  }
}

}  // namespace
}  // namespace pangolin::test
