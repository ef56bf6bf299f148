// Checkpoints beside commits, and a log that borrows free space, on a simulated disk.
#include <thread>

#include <pangolin/transaction.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/media/disk/disk_media.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class CheckpointTest : public testing::Test {
 protected:
  static constexpr uint64_t kObjectBytes = 240;  // sixteen to a page
  static constexpr int kObjects = 8000;

  explicit CheckpointTest(uint64_t log_bytes = kMinLogBytes) : log_bytes_(log_bytes) {}

  void SetUp() override {
    Reopen();
    while (ids_.size() < kObjects) ASSERT_OK(Add(100));
    ASSERT_OK(journal().Checkpoint());
  }

  absl::Status TryReopen(const PoolOptions& options = {}) {
    if (pool_ != nullptr) pool_->impl().closed = true;
    pool_.reset();
    disk_ = MakeDiskMedia(*file_, bound_);
    PGL_ASSIGN_OR_RETURN(pool_, Pool::Impl::Open(*disk_, options));
    return absl::OkStatus();
  }
  void Reopen() { ASSERT_OK(TryReopen()); }
  void CutPower() {
    std::unique_ptr<SimulatedMedia> image = file_->CrashImage(Survival());
    if (pool_ != nullptr) pool_->impl().closed = true;
    pool_.reset();
    disk_.reset();
    file_ = std::move(image);
  }

  [[nodiscard]] Journal& journal() const { return EngineOf(*pool_).journal; }
  [[nodiscard]] Volume& volume() const { return EngineOf(*pool_).volume; }

  void Borrow() {
    journal().borrower().set_appetite(kMiB);
    while (!journal().is_on_loan()) ASSERT_OK(journal().Checkpoint());
  }
  // Where the records of the current epoch lie, while no checkpoint is under way.
  [[nodiscard]] LogArea Loan() const {
    return LogArea::Lent(volume().geometry, journal().last_checkpoint().loans[0]);
  }

  absl::Status Add(int count, uint64_t size = kObjectBytes) {
    Transaction transaction(*pool_);
    std::map<ObjectId, std::string> added;
    while (count-- > 0) {
      PGL_ASSIGN_OR_RETURN(const NewObject object, transaction.Allocate(size, 1));
      CopyTo(object.bytes.data(), AsBytes(added[object.id] = RandomBytes(random_, size)));
    }
    PGL_RETURN_IF_ERROR(transaction.Commit());
    for (const auto& [id, bytes] : added) ids_.push_back(id);
    objects_.merge(added);
    return absl::OkStatus();
  }

  absl::Status Change(const std::vector<ObjectId>& ids) {
    Transaction transaction(*pool_);
    std::map<ObjectId, std::string> changed;
    for (const ObjectId id : ids) {
      PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, transaction.Open(id));
      CopyTo(bytes.data(), AsBytes(changed[id] = RandomBytes(random_, bytes.size())));
    }
    PGL_RETURN_IF_ERROR(transaction.Commit());
    for (const auto& [id, bytes] : changed) objects_[id] = bytes;
    return absl::OkStatus();
  }
  absl::Status ChangeAny(size_t count) {
    std::vector<ObjectId> ids(count);
    for (ObjectId& id : ids) id = ids_[random_() % ids_.size()];
    return Change(ids);
  }

  void ExpectWhole() {
    EXPECT_EQ(ScrubAll(*pool_).unrepairable, 0);
    EXPECT_EQ(pool_->GetStatus().health, Health::kOk) << pool_->GetStatus().health_detail;
    CutPower();
    ASSERT_NO_FATAL_FAILURE(Reopen());
    std::map<ObjectId, std::string> found;
    for (const auto& [offset, object] : Must(CheckNow(*pool_)).objects) {
      found[ObjectId{offset}] = object.bytes;
    }
    EXPECT_TRUE(found == objects_);
  }

  // Two pages of one column, so that parity can stand in for neither.
  void HideFirstObject() {
    for (const uint64_t row : {0, 1}) {
      file_->FailReads({zone_.data().offset + row * zone_.row_bytes, kPageBytes});
    }
  }

  std::mt19937_64 random_{Seed()};
  const uint64_t log_bytes_;
  const PoolLayout layout_{180 * kChunkBytes, {180}, 20, log_bytes_, 1};
  const Zone zone_ =
      Must(Geometry::Make(layout_.rows, layout_.log_bytes, layout_.zone_chunks)).zones()[0];
  uint64_t bound_ = kMaxHeldBytes;
  std::unique_ptr<SimulatedMedia> file_ = NewMedia(layout_, SimulatedMedia::Model::kFile);
  std::unique_ptr<Media> disk_;
  std::unique_ptr<Pool> pool_;
  std::vector<ObjectId> ids_;
  std::map<ObjectId, std::string> objects_;
};

TEST(Checkpoints, LetAnotherThreadCommitAtEachFenceOnPersistentMemory) {
  const auto media = NewMedia(SmallLayout({64}, 8));
  const auto pool = OpenPool(*media);
  const std::thread::id checkpointer = std::this_thread::get_id();
  size_t commits = 0;
  media->SetObserver([&] {
    if (std::this_thread::get_id() != checkpointer) return;
    std::jthread([&] {
      Transaction transaction(*pool);
      EXPECT_OK(transaction.Allocate(100, 1));
      commits += transaction.Commit().ok();
    });
  });
  ASSERT_OK(EngineOf(*pool).journal.Checkpoint());
  media->SetObserver(nullptr);
  EXPECT_EQ(commits, 3);
  const auto image = media->CrashImage(Survival());
  EXPECT_EQ(Must(CheckNow(*OpenPool(*image))).objects.size(), commits);
}

// The killed process has stored two copies of the page, which a power cut can still tear.
TEST(Checkpoints, ThatAKillCutShortSurviveACrashInRecoveryAndALostPage) {
  const auto media = NewMedia(SmallLayout({16}, 4));
  const auto pool = OpenPool(*media);
  const uint64_t last_copy =
      kCheckpointOffset + kPageBytes + EngineOf(*pool).volume.geometry.mirror_distance();
  std::vector<std::unique_ptr<SimulatedMedia>> kills;
  media->SetObserver([&] { kills.push_back(media->KillImage()); });
  ASSERT_OK(EngineOf(*pool).journal.Checkpoint());
  media->SetObserver(nullptr);

  ASSERT_FALSE(kills.empty());
  for (const auto& killed : kills) {
    killed->SetObserver([&] {
      for (uint64_t seed = 0; seed < 24; ++seed) {
        const auto image =
            killed->CrashImage(Survival{.odds = Survival::kAlways / 2, .seed = seed});
        image->Scribble(last_copy, Page{});
        EXPECT_OK(Pool::Impl::Open(*image, {})) << seed;
      }
    });
    const auto recovered = OpenPool(*killed);
    killed->SetObserver(nullptr);
  }
}

// Nobody else works on the checkpoints here.
TEST_F(CheckpointTest, WritersDoThemInSharesAndKeepToTheBound) {
  bound_ = 768 * kKiB;
  for (const bool on_loan : {false, true}) {
    CutPower();
    Reopen();
    if (on_loan) Borrow();
    const uint64_t epoch = journal().epoch();
    for (int commit = 0; commit < 600; ++commit) {
      const uint64_t before = file_->fence_count();
      ASSERT_OK(ChangeAny(8));
      ASSERT_LE(file_->fence_count() - before, 4) << "its own, a step's and the checkpoint's two";
      ASSERT_LE(disk_->backlog()->bytes(), bound_ + 32 * kPageBytes);
    }
    EXPECT_GT(journal().epoch(), epoch + 1);
  }
  ExpectWhole();
}

TEST_F(CheckpointTest, AFullLogWaitsForTheOneThatIsUnderWay) {
  ASSERT_OK(ChangeAny(100));
  ASSERT_OK(journal().Advance(1, true));
  ASSERT_OK(ChangeAny(2));
  ASSERT_OK(journal().MakeRoom(journal().epoch()));
  ASSERT_OK(ChangeAny(2));
  CutPower();
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, OneWithCommitsHeldUpFinishesTheOneThatIsUnderWay) {
  for (int commit = 0; commit < 4; ++commit) ASSERT_OK(Add(1, 100 << commit));
  ASSERT_OK(journal().MakeRoom(journal().epoch()));
  ASSERT_OK(pool_->Close());
  CutPower();
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, APatchTakesLittleMemory) {
  Borrow();
  ASSERT_OK(Change({ids_[0], ids_[100], ids_[200], ids_[300]}));
  EXPECT_LT(disk_->backlog()->bytes(), 2 * kPageBytes) << "for eight pages";
  ExpectWhole();
}

TEST_F(CheckpointTest, APoolThatFillsGetsAllOfItsSpaceBack) {
  const auto room = [&] {
    size_t objects = 0;
    for (; Add(1, 8000).ok(); ++objects) {
    }
    return objects;
  };
  CutPower();
  std::unique_ptr<SimulatedMedia> before = file_->KillImage();
  const auto objects_before = objects_;
  Reopen();
  const size_t without_loans = room();
  CutPower();
  file_ = std::move(before);
  objects_ = objects_before;
  Reopen();
  const uint64_t free_bytes = pool_->free_bytes();
  Borrow();
  EXPECT_EQ(pool_->free_bytes(), free_bytes);
  EXPECT_EQ(room(), without_loans);
  EXPECT_EQ(pool_->GetStatus().borrowed_log_bytes, 0);
  ExpectWhole();
}

TEST_F(CheckpointTest, ALargeObjectTakesItsSpaceFromTheLogAtOnce) {
  Borrow();
  ASSERT_OK(ChangeAny(50));
  const uint64_t borrowed_bytes = pool_->GetStatus().borrowed_log_bytes;
  ASSERT_OK(Add(1, pool_->free_bytes() - borrowed_bytes + kChunkBytes));
  ExpectWhole();
}

TEST_F(CheckpointTest, NoOverwriteShorterThanARowReachesBothCopiesOfALoan) {
  journal().borrower().set_appetite(3 * kChunkBytes);
  while (!journal().is_on_loan()) ASSERT_OK(journal().Checkpoint());
  ASSERT_OK(ChangeAny(100));
  const uint64_t start = Loan().offset;
  CutPower();
  file_->Scribble(start, AsBytes(RandomBytes(random_, zone_.row_bytes * 9 / 10)));
  ASSERT_NO_FATAL_FAILURE(Reopen());
  ExpectWhole();
}

TEST_F(CheckpointTest, AnOpenReadsNoPageThatALoanChangesAndLeavesItsCheckpointForLater) {
  Borrow();
  for (int commit = 0; commit < 5; ++commit) ASSERT_OK(ChangeAny(100));
  for (int crashes = 1; crashes <= 3; ++crashes) {
    CutPower();
    if (crashes == 1) file_->FailReads({zone_.data().offset, kObjects * (kObjectBytes + 16)});
    ASSERT_NO_FATAL_FAILURE(Reopen());
    EXPECT_EQ(pool_->GetStatus().health, Health::kOk);
    // The third has no room in the checkpoint's list for another epoch.
    EXPECT_EQ(journal().race().under_way, crashes < 3);
    file_->HealReads();
    ASSERT_OK(ChangeAny(10));
  }
  ExpectWhole();
}

TEST_F(CheckpointTest, ARecordThatAnOpenFindsInOneCopySurvivesTheLossOfThat) {
  Borrow();
  const LogArea loan = Loan();
  ASSERT_OK(ChangeAny(2));
  for (const Range copy : loan.CopiesOf({0, kPageBytes})) {
    CutPower();
    file_->Scribble(copy.offset, Page{});
    Reopen();
  }
  ExpectWhole();
}

// A record that overflows would be followed by a checkpoint.
class CheckpointOfALongLogTest : public CheckpointTest {
 protected:
  CheckpointOfALongLogTest() : CheckpointTest(kMiB) {}
};

TEST_F(CheckpointOfALongLogTest, AnOpenEndsALogThatHasFreedAChunk) {
  Borrow();
  ASSERT_OK(Add(1, 5000));
  const ObjectId id = ids_.back();
  {
    Transaction transaction(*pool_);
    ASSERT_OK(transaction.Free(id));
    ASSERT_OK(transaction.Commit());
    objects_.erase(id);
  }
  const ChunkIndex chunk = zone_.ChunkOf(static_cast<uint64_t>(id));
  ASSERT_OK(EngineOf(*pool_).mender.Retire({&chunk, 1}));
  CutPower();
  Reopen();
  // These skip the log, and the first lands where that object was.
  ASSERT_OK(Add(5, 30'000));
  ASSERT_TRUE(objects_.contains(id));
  CutPower();
  Reopen();
  EXPECT_EQ(ScrubAll(*pool_).repaired, 0);
  ExpectWhole();
}

// The record's first page is in one copy only, and its second in the other.
TEST_F(CheckpointTest, ARecordThatWasCutShortStaysSoWhenAPageGoesBad) {
  Borrow();
  ASSERT_OK(ChangeAny(1));
  const LogArea loan = Loan();
  const auto answered = objects_;
  ASSERT_OK(Change({ids_.begin(), ids_.begin() + 12}));
  objects_ = answered;
  CutPower();
  const Range second_record{576, kPageBytes - 576};
  file_->Scribble(loan.offset + kPageBytes, Page{});
  file_->Scribble(loan.offset + loan.distance + second_record.offset,
                  std::vector<std::byte>(second_record.length));
  Reopen();
  ASSERT_EQ(pool_->GetStatus().recovery.transactions_replayed, 1);
  ASSERT_OK(Change({ids_[0]}));
  CutPower();
  file_->FailReads({loan.offset + kPageBytes, kPageBytes});
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, ARecordThatABadPageHidOnceStaysAbsent) {
  Borrow();
  ASSERT_OK(Change({ids_.begin(), ids_.begin() + 7}));
  const LogArea loan = Loan();
  const auto answered = objects_;
  // So that the next record begins on a page of its own.
  file_->FailReads({loan.offset, kPageBytes});
  ASSERT_OK(Change({ids_[8], ids_[9]}));
  file_->HealReads();
  objects_ = answered;
  CutPower();
  file_->Scribble(loan.offset + loan.distance + kPageBytes, Page{});
  file_->FailReads({loan.offset + kPageBytes, kPageBytes});
  Reopen();
  ASSERT_EQ(pool_->GetStatus().recovery.transactions_replayed, 1);
  ASSERT_OK(Change({ids_[8]}));
  CutPower();
  file_->HealReads();
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, LosingTheLastRecordOfAnEarlierEpochIsNoticed) {
  Borrow();
  const LogArea loan = Loan();
  ASSERT_OK(ChangeAny(2));
  ASSERT_OK(journal().Advance(1, true));
  ASSERT_OK(ChangeAny(2));
  CutPower();
  for (const Range copy : loan.CopiesOf({0, kPageBytes})) file_->Scribble(copy.offset, Page{});
  EXPECT_CODE(TryReopen(), kDataLoss);
}

TEST_F(CheckpointTest, AScrubClearsNoPageOfALoan) {
  Borrow();
  const uint64_t epoch = journal().epoch();
  bool written = false;
  ASSERT_OK(pool_->Scrub([&](const ScrubProgress&) {
    if (std::exchange(written, true)) return true;
    EXPECT_OK(ChangeAny(2));
    for (const Range copy : Loan().CopiesOf({0, kPageBytes})) file_->FailReads(copy);
    return true;
  }));
  ASSERT_LE(journal().epoch(), epoch + 1);
  CutPower();
  file_->HealReads();
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, APatchedPageThatGoesBadIsRebuiltWithItsPatch) {
  Borrow();
  ASSERT_OK(Change({ids_[0]}));
  file_->FailReads({zone_.data().offset, kPageBytes});
  ASSERT_OK(journal().Checkpoint());
  EXPECT_EQ(file_->unreadable_page_count(), 0);
  CutPower();
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, OneThatIsHeldUpKeepsItsLogAndGoesOnOnceTheDeviceAnswers) {
  Borrow();
  ASSERT_OK(Change({ids_[0]}));
  HideFirstObject();
  EXPECT_TRUE(IsUnreadable(journal().Checkpoint()));
  absl::Status status;
  size_t commits = 0;
  for (; (status = Change({ids_.begin() + 100, ids_.begin() + 200})).ok(); ++commits) {
  }
  EXPECT_GT(commits, 10) << "writes go on while the log has room";
  EXPECT_TRUE(IsUnreadable(status)) << status;
  EXPECT_NE(pool_->GetStatus().health_detail.find("a checkpoint waits"), std::string::npos);
  std::unique_ptr<SimulatedMedia> crashed = file_->CrashImage(Survival());
  const auto answered = objects_;

  file_->HealReads();
  EXPECT_OK(ChangeAny(100));
  ExpectWhole();

  CutPower();
  file_ = std::move(crashed);
  objects_ = answered;
  file_->HealReads();
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTest, OneThatIsHeldUpKeepsAnOverflowAndLeavesThePoolWritable) {
  Heap& heap = EngineOf(*pool_).heap;
  Borrow();
  ASSERT_OK(Change({ids_[0]}));
  HideFirstObject();
  const std::vector<ObjectId> many(ids_.begin() + 100, ids_.begin() + 500);
  const uint64_t free_chunks = heap.FreeChunkCount();
  ASSERT_OK(Change(many));
  EXPECT_LT(heap.FreeChunkCount(), free_chunks);
  EXPECT_TRUE(IsUnreadable(Change(many)));
  EXPECT_OK(Change({ids_[100]}));

  file_->HealReads();
  EXPECT_OK(Change(many));
  ASSERT_OK(journal().RepayLoans());
  EXPECT_EQ(heap.FreeChunkCount() * kChunkBytes,
            zone_.data().length - RoundUp(kObjects * (kObjectBytes + 16), kChunkBytes));
  ExpectWhole();
}

TEST_F(CheckpointTest, ACompactionDoesNotCountALoanAsGained) {
  Borrow();
  EXPECT_EQ(Must(pool_->Compact(kMiB, [](auto) { return absl::OkStatus(); })), 0);
  EXPECT_EQ(journal().borrower().chunks_held(), 0);
}

TEST_F(CheckpointTest, OneThatIsHeldUpForGoodGoesOnOnceTheLossIsAccepted) {
  Borrow();
  ASSERT_OK(Change({ids_[0]}));
  HideFirstObject();
  EXPECT_TRUE(IsUnreadable(journal().Checkpoint()));
  ASSERT_OK(pool_->GiveUpUnreadable());
  EXPECT_OK(journal().Checkpoint());
  EXPECT_EQ(pool_->LostObjects().size(), 32);
}

}  // namespace
}  // namespace pangolin::test
