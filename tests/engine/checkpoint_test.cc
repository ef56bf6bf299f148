// Checkpoints beside commits.
#include <thread>

#include "tests/engine/checkpointed_pool.h"

namespace pangolin::test {
namespace {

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

}  // namespace
}  // namespace pangolin::test
