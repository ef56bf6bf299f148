// A log that borrows free space, and the patches that it lets a disk hold.
#include "engine/base/unreadable.h"
#include "tests/engine/checkpointed_pool.h"

namespace pangolin::test {
namespace {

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

// The power fails in a commit. The record's first page is in one copy only, and its second in the
// other, so it becomes whole if the second copy has to stand in for `torn_page_`.
class CheckpointTornRecordTest : public CheckpointTest {
 protected:
  void SetUp() override {
    CheckpointTest::SetUp();
    Borrow();
    ASSERT_OK(ChangeAny(1));
    const LogArea loan = Loan();
    const auto answered = objects_;
    ASSERT_OK(Change({ids_.begin(), ids_.begin() + 12}));
    objects_ = answered;
    CutPower();
    const Range second_record{576, kPageBytes - 576};
    torn_page_ = loan.offset + kPageBytes;
    file_->Scribble(torn_page_, Page{});
    file_->Scribble(loan.offset + loan.distance + second_record.offset,
                    std::vector<std::byte>(second_record.length));
  }

  uint64_t torn_page_ = 0;
};

TEST_F(CheckpointTornRecordTest, StaysAbsentWhenAPageGoesBad) {
  Reopen();
  ASSERT_EQ(pool_->GetStatus().recovery.transactions_replayed, 1);
  ASSERT_OK(Change({ids_[0]}));
  CutPower();
  file_->FailReads({torn_page_, kPageBytes});
  Reopen();
  ExpectWhole();
}

TEST_F(CheckpointTornRecordTest, IsNotShownAbsentByAnOpenThatCannotSync) {
  file_->FailFencesAfter(0);
  EXPECT_CODE(TryReopen(), kUnavailable);
  CutPower();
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
