// Writers that commit side by side, on real threads, and callers that must not sleep.
#include <atomic>
#include <future>
#include <latch>
#include <thread>

#include <absl/strings/str_cat.h>
#include <pangolin/backup.h>

#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class ParallelTest : public testing::TestWithParam<SimulatedMedia::Model> {
 protected:
  using Kind = Operation::Kind;

  // Its commit has begun, and waits in its fence for as long as this lives.
  class StuckWrite {
   public:
    StuckWrite(ParallelTest& test, OwnedBatch& work) : media_(*test.media_) {
      media_.SetObserver([this] {
        if (!is_first_.exchange(false)) return;
        stuck_.count_down();
        released_.wait();
      });
      thread_ = std::jthread([&] { work.RunOn(*test.store_); });
      stuck_.wait();
    }
    StuckWrite(const StuckWrite&) = delete;
    StuckWrite& operator=(const StuckWrite&) = delete;
    ~StuckWrite() {
      media_.SetObserver(nullptr);
      released_.count_down();
    }

   private:
    SimulatedMedia& media_;
    std::atomic<bool> is_first_ = true;
    std::latch stuck_{1};
    std::latch released_{1};
    std::jthread thread_;
  };

  [[nodiscard]] bool on_pmem() const { return GetParam() == SimulatedMedia::Model::kPmem; }
  void Try(OwnedBatch& work) { store_->TryExecute(std::array{&work.batch}); }

  const uint64_t seed_ = Seed();
  std::atomic<uint64_t> now_ = kFrozenMillis;
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({160}, 4, seed_), GetParam());
  std::unique_ptr<Store> store_ = OpenStore(*media_, [this] { return now_.load(); });
};

INSTANTIATE_TEST_SUITE_P(Media, ParallelTest,
                         testing::Values(SimulatedMedia::Model::kPmem,
                                         SimulatedMedia::Model::kFile));

TEST_P(ParallelTest, OnlyWhatNeedsAStuckCommitIsLeftPending) {
  // Their sizes put them into different chunks, and so different columns.
  ASSERT_OK(store_->Put("stuck", "old"));
  ASSERT_OK(store_->Put("other", std::string(500, 'o')));
  OwnedBatch stuck;
  stuck.Add(Kind::kPut, "stuck", "new");
  OwnedBatch other;
  other.Add(Kind::kPut, "other", std::string(500, 'n'));
  OwnedBatch same;
  same.Add(Kind::kGet, "stuck");
  same.Add(Kind::kPut, "stuck", "newer");
  same.Add(Kind::kGet, "stuck");
  {
    const StuckWrite write(*this, stuck);
    EXPECT_EQ(Must(store_->Get("stuck")), "old");
    EXPECT_EQ(Must(ReadAll(*store_)).size(), 2);
    Try(other);
    EXPECT_EQ(other.batch.pending, on_pmem() ? 0 : 1);
    Try(same);
    EXPECT_EQ(same.batch.pending, 2);
  }
  store_->Resume(std::array{&other.batch, &same.batch});
  EXPECT_EQ(same.batch.pending, 0);
  EXPECT_EQ(same.batch.results[0].value, "old");
  EXPECT_EQ(same.batch.results[2].value, "newer");
  EXPECT_GT(same.batch.results[1].version, stuck.batch.results[0].version);
  EXPECT_EQ(Must(CheckNow(*store_)).at("other").version, other.batch.results[0].version);
}

TEST_P(ParallelTest, AnExpiredKeyWaitsOnlyForAWriteThatMayRenewIt) {
  OwnedBatch locks;
  for (const char* key : {"renewed", "left"}) locks.Add(Kind::kPut, key, "held").ttl_millis = 10;
  locks.RunOn(*store_);
  OwnedBatch renewal;
  renewal.Add(Kind::kPut, "renewed", "again").expected_version = locks.batch.results[0].version;
  OwnedBatch renewed;
  renewed.Add(Kind::kGet, "renewed");
  OwnedBatch left;
  left.Add(Kind::kGet, "left");
  {
    const StuckWrite write(*this, renewal);
    now_ += 10;
    store_->TryExecute(std::array{&renewed.batch, &left.batch});
    ScanCursor cursor;
    EXPECT_TRUE(Must(store_->TryScan(cursor, 10, kMiB)).empty());
    EXPECT_TRUE(cursor.pending);
  }
  EXPECT_EQ(left.batch.pending, 0);
  EXPECT_FALSE(left.batch.results[0].found);
  ASSERT_EQ(renewed.batch.pending, 1);
  store_->Resume(std::array{&renewed.batch});
  EXPECT_EQ(renewed.batch.results[0].value, "again");
}

TEST_P(ParallelTest, RepairsAndLargeValuesAreLeftPending) {
  ASSERT_OK(store_->Put("damaged", "value"));
  ASSERT_OK(CheckNow(*store_));
  ASSERT_OK(store_->InjectFault({.target = "damaged"}));
  OwnedBatch get;
  get.Add(Kind::kGet, "damaged");
  OwnedBatch put;
  put.Add(Kind::kPut, "large", std::string(100'000, 'v'));
  const uint64_t fences = media_->fence_count();
  store_->TryExecute(std::array{&get.batch, &put.batch});
  EXPECT_EQ(media_->fence_count(), fences);
  EXPECT_EQ(get.batch.pending + put.batch.pending, 2);
  store_->Resume(std::array{&get.batch, &put.batch});
  EXPECT_EQ(get.batch.results[0].value, "value");
  ScanCursor cursor;
  EXPECT_EQ(Must(store_->TryScan(cursor, 10, 1000)).size(), 1);
  EXPECT_TRUE(cursor.pending);
  EXPECT_EQ(Must(store_->Scan(cursor, 10, 1000)).at(0).value.size(), 100'000);
  EXPECT_FALSE(cursor.pending);
}

TEST_P(ParallelTest, TransactionsThatAbortCostTheOthersNoFence) {
  ASSERT_OK(store_->Put("taken", ""));
  std::array<OwnedBatch, 12> works;
  std::vector<Batch*> batches;
  for (OwnedBatch& work : works) {
    work.batch.atomic = true;
    work.Add(Kind::kPut, absl::StrCat("key", batches.size()));
    work.Add(Kind::kDelete, "absent");
    if (batches.size() % 2 == 1) work.Add(Kind::kPut, "taken").expected_version = 0;
    batches.push_back(&work.batch);
  }
  const uint64_t fences = media_->fence_count();
  store_->Execute(batches);
  EXPECT_EQ(media_->fence_count(), fences + 1);
  for (size_t i = 0; i < works.size(); ++i)
    EXPECT_EQ(absl::IsAborted(batches[i]->status), i % 2 == 1);
  EXPECT_EQ(Must(CheckNow(*store_)).size(), 7);
}

// Each thread has a model of its own keys, which share their leaves with all the others'.
TEST_P(ParallelTest, MoreWritersThanCoresBesideAnAuditAndBackups) {
  const unsigned writers = std::min(std::thread::hardware_concurrency() + 4, 70U);
  constexpr int kAccounts = 4;
  for (int i = 0; i < kAccounts; ++i) ASSERT_OK(store_->Put(absl::StrCat("account", i), "100"));
  const auto transfer = [&](std::mt19937_64& random) {
    OwnedBatch reads;
    reads.batch.atomic = true;
    for (int i = 0; i < kAccounts; ++i) reads.Add(Kind::kGet, absl::StrCat("account", i));
    reads.RunOn(*store_);
    int total = 0;
    for (const Result& result : reads.batch.results) total += std::stoi(result.value);
    EXPECT_EQ(total, 100 * kAccounts);
    OwnedBatch writes;
    writes.batch.atomic = true;
    const uint64_t first = random() % (kAccounts - 1);
    for (const auto& [account, gain] : {std::pair(first, 1), std::pair(first + 1, -1)}) {
      const Result& old = reads.batch.results[account];
      writes
          .Add(Kind::kPut, absl::StrCat("account", account),
               absl::StrCat(std::stoi(old.value) + gain))
          .expected_version = old.version;
    }
    writes.RunOn(*store_);
    EXPECT_TRUE(writes.batch.status.ok() || absl::IsAborted(writes.batch.status));
  };
  const auto write = [&](unsigned thread) {
    std::mt19937_64 random(seed_ + thread);
    StoreModel model;
    for (unsigned round = 0; round < 4000 / writers && !HasFailure(); ++round) {
      OwnedBatch work;
      work.batch.atomic = random() % 2 == 0;
      for (uint64_t left = 1 + random() % 4; left > 0; --left) {
        const Kind kind =
            std::array{Kind::kPut, Kind::kPut, Kind::kDelete, Kind::kGet}[random() % 4];
        const size_t size = random() % 500 == 0 ? 70'000 : random() % 3 * 60;
        work.Add(kind, absl::StrCat(random() % 100, std::string(100, '.'), thread),
                 std::string(kind == Kind::kPut ? size : 0, 'v'))
            .ttl_millis = kind == Kind::kPut && random() % 8 == 0 ? 1000 : 0;
      }
      work.RunOn(*store_);
      EXPECT_OK(model.Follow(work.batch, kFrozenMillis));
      if (round % 4 == 0) transfer(random);
    }
    return model.entries;
  };
  std::vector<std::future<RawStore>> threads;
  for (unsigned thread = 0; thread < writers; ++thread) {
    threads.push_back(std::async(std::launch::async, write, thread));
  }
  do {
    EXPECT_EQ(ScrubAll(*store_).repaired, 0);
    const std::unique_ptr<Backup> backup = Must(Backup::Start(*store_));
    while (!backup->progress().done) Must(backup->Next());
    EXPECT_EQ(backup->progress().keys_copied, backup->progress().keys_expected);
  } while (threads[0].wait_for(std::chrono::seconds(0)) != std::future_status::ready);

  RawStore expected;
  for (auto& thread : threads) expected.merge(thread.get());
  RawStore found = Must(CheckNow(*store_));
  std::erase_if(found, [](const auto& entry) { return entry.first.starts_with("account"); });
  EXPECT_TRUE(found == expected);
}

}  // namespace
}  // namespace pangolin::test
