// What the store answers, against a model.
#include <atomic>
#include <limits>
#include <thread>

#include <absl/strings/str_cat.h>

#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;

class StoreTest : public testing::TestWithParam<SimulatedMedia::Model> {
 protected:
  void Reopen() {
    store_.reset();
    store_ = OpenStore(*media_, [this] { return now_.load(); });
  }

  void Work(const WorkloadShape& shape, int batches) {
    for (int i = 0; i < batches; ++i) {
      now_ += random_() % 10;
      OwnedBatch work;
      model_.FillRandomBatch(random_, shape, work);
      work.RunOn(*store_);
      ASSERT_OK(model_.Follow(work.batch, now_));
    }
    ASSERT_OK(model_.Matches(Must(CheckNow(*store_)), now_));
  }

  uint64_t PutExpiring(const std::string& key, const std::string& value, uint64_t ttl_millis) {
    OwnedBatch put;
    put.Add(Kind::kPut, key, value).ttl_millis = ttl_millis;
    put.RunOn(*store_);
    return put.batch.results[0].version;
  }

  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  std::atomic<uint64_t> now_{1'000'000};
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({70, 41}, 10, seed_), GetParam());
  std::unique_ptr<Store> store_ = OpenStore(*media_, [this] { return now_.load(); });
  StoreModel model_;
};

INSTANTIATE_TEST_SUITE_P(Media, StoreTest,
                         testing::Values(SimulatedMedia::Model::kPmem,
                                         SimulatedMedia::Model::kFile));

TEST_P(StoreTest, GrowsShrinksAndFillsLikeAMap) {
  ASSERT_NO_FATAL_FAILURE(Work({.keys = 3000, .delete_percent = 5}, 500));
  EXPECT_GT(model_.refused_for_space, 0) << "the pool should have filled up";
  Reopen();
  ASSERT_NO_FATAL_FAILURE(Work({.keys = 3000, .delete_percent = 95}, 700));
  ASSERT_NO_FATAL_FAILURE(Work({.keys = 40}, 200));
  for (const auto& [key, entry] : Must(CheckNow(*store_))) ASSERT_OK(store_->Delete(key));
  EXPECT_EQ(store_->pool().GetStatus().space.used_bytes, 0);
  EXPECT_EQ(store_->pool().GetStatus().faults.repaired, 0);
}

TEST_P(StoreTest, ScansMatchTheModelInBothDirections) {
  ASSERT_NO_FATAL_FAILURE(Work({.keys = 1500, .max_value_bytes = 300}, 200));
  const auto bound = [&] { return random_() % 3 == 0 ? "" : absl::StrCat(random_() % 100); };
  for (int round = 0; round < 100; ++round) {
    ScanCursor cursor{{bound(), bound(), "", random_() % 2 == 0, random_() % 4 == 0}};
    ScanOptions& options = cursor.options;
    options.prefix = std::array<std::string, 5>{"", "", "1", "\xff", {'\0'}}[random_() % 5];
    std::vector<std::pair<std::string, std::string>> expected;
    for (const auto& [key, entry] : model_.entries) {
      if (key >= options.start_key && (options.end_key.empty() || key < options.end_key) &&
          key.starts_with(options.prefix) &&
          (entry.expire_unix_millis == 0 || entry.expire_unix_millis > now_)) {
        expected.emplace_back(key, options.keys_only ? "" : entry.value);
      }
    }
    if (options.reverse) std::ranges::reverse(expected);
    std::vector<std::pair<std::string, std::string>> found;
    while (!cursor.done) {
      const size_t max_entries = 1 + random_() % 50;
      const std::vector<ScanEntry> page = Must(store_->Scan(cursor, max_entries, 3000));
      size_t bytes = 0;
      for (const ScanEntry& entry : page) {
        bytes += entry.key.size() + entry.value.size() + kScanEntryOverheadBytes;
        found.emplace_back(entry.key, entry.value);
      }
      ASSERT_LE(page.size(), max_entries);
      ASSERT_TRUE(page.size() == 1 || bytes <= 3000);
    }
    ASSERT_TRUE(found == expected) << found.size() << " of " << expected.size();
  }
}

TEST_P(StoreTest, OddKeysAndValuesAreKeptAndBadOnesRefused) {
  for (const std::string& key : {std::string(1, '\0'), std::string(kMaxKeyBytes, '\0')}) {
    ASSERT_OK(store_->Put(key, ""));
    EXPECT_EQ(Must(store_->Get(key)), "");
  }
  EXPECT_EQ(Must(store_->Get(std::string(2, '\0'))), std::nullopt);
  EXPECT_CODE(store_->Put("", "value"), kInvalidArgument);
  EXPECT_CODE(store_->Get(std::string(kMaxKeyBytes + 1, 'k')), kInvalidArgument);
  EXPECT_CODE(store_->Put("key", std::string(kMaxValueBytes + 1, 'v')), kInvalidArgument);
  OwnedBatch txn;
  txn.batch.atomic = true;
  txn.Add(Kind::kPut, "fine", "value");
  txn.Add(Kind::kNone, "key");
  txn.RunOn(*store_);
  EXPECT_CODE(txn.batch.status, kInvalidArgument);
  EXPECT_EQ(store_->key_count(), 2);
}

TEST_P(StoreTest, WritesThatAreReadyTogetherShareOneFence) {
  ASSERT_OK(store_->Put("warm", "up"));
  std::array<OwnedBatch, 3> work;
  // On persistent memory a group is kept small, so that it seldom meets another.
  const int count = GetParam() == SimulatedMedia::Model::kPmem ? 15 : 30;
  for (int i = 0; i < count; ++i) work[i % 3].Add(Kind::kPut, absl::StrCat("key", i), "value");
  const uint64_t fences = media_->fence_count();
  store_->Execute(std::array{&work[0].batch, &work[1].batch, &work[2].batch});
  EXPECT_EQ(media_->fence_count(), fences + 1);
  EXPECT_EQ(store_->key_count(), count + 1);
}

TEST_P(StoreTest, AReadPastTheBatchLimitFailsAlone) {
  ASSERT_OK(store_->Put("large", std::string(600, 'v')));
  ASSERT_OK(store_->Put("small", "v"));
  OwnedBatch work;
  work.batch.max_read_bytes = 1000;
  work.Add(Kind::kPut, "new", "v");
  for (const char* key : {"large", "large", "small"}) work.Add(Kind::kGet, key);
  work.RunOn(*store_);
  EXPECT_TRUE(work.batch.results[1].found);
  EXPECT_CODE(work.batch.results[2].status, kResourceExhausted);
  EXPECT_TRUE(work.batch.results[3].found);

  ASSERT_OK(store_->Delete("new"));
  work.batch.atomic = true;
  work.RunOn(*store_);
  EXPECT_CODE(work.batch.status, kResourceExhausted);
  EXPECT_EQ(Must(store_->Get("new")), std::nullopt);
}

TEST_P(StoreTest, VersionsNeverRepeatAcrossDeletesAndRestarts) {
  const uint64_t first = Must(store_->Put("key", "a"));
  ASSERT_OK(store_->Delete("key"));
  Reopen();
  EXPECT_GT(Must(store_->Put("key", "a")), first);
}

TEST_P(StoreTest, AscendingKeysFillTheirLeavesAnywhereInTheTree) {
  constexpr int kPerRun = 3000;
  for (int i = 0; i < 20; ++i) ASSERT_OK(store_->Put(absl::StrCat("a9", i), ""));
  ASSERT_OK(store_->Put("z", ""));
  for (int i = 0; i < kPerRun; ++i) {
    for (const char* run : {"a", "b", "c"})
      ASSERT_OK(store_->Put(absl::StrCat(run, 100'000 + i), ""));
  }
  const size_t nodes =
      std::ranges::count_if(Must(CheckNow(store_->pool())).objects,
                            [](const auto& object) { return object.second.type == 0x4b560001; });
  constexpr int kCellsPerLeaf = 1000 / (12 + 7);
  EXPECT_LT(nodes, 3 * kPerRun / kCellsPerLeaf + 12);
  EXPECT_OK(CheckNow(*store_));
}

TEST_P(StoreTest, AnExpiredKeyIsGoneAndStaysGone) {
  PutExpiring("brief", "value", 10);
  PutExpiring("lasting", "value", std::numeric_limits<uint64_t>::max());
  now_ += 9;
  EXPECT_EQ(Must(store_->Get("brief")), "value");
  now_ += 1;
  EXPECT_EQ(Must(store_->Get("brief")), std::nullopt);
  now_ -= 5;
  EXPECT_EQ(Must(store_->Get("brief")), std::nullopt) << "the clock went back";
  now_ += 5;
  Reopen();
  EXPECT_EQ(Must(ReadAll(*store_)).size(), 1);
  EXPECT_EQ(Must(store_->ReapExpired()), 1);
  EXPECT_EQ(Must(CheckNow(*store_)).at("lasting").expire_unix_millis,
            std::numeric_limits<uint64_t>::max());
}

TEST_P(StoreTest, AKeyThatIsBeingRenewedIsNotSeenToExpire) {
  OwnedBatch renewal;
  renewal.Add(Kind::kPut, "lease", "renewed").expected_version = PutExpiring("lease", "first", 10);
  std::optional<std::string> seen;
  std::jthread reader;
  media_->SetObserver([&] {
    if (reader.joinable()) return;
    now_ += 10;
    reader = std::jthread([&] { seen = Must(store_->Get("lease")); });
    std::this_thread::sleep_for(std::chrono::milliseconds(20));  // a chance to answer too early
  });
  renewal.RunOn(*store_);
  reader.join();
  media_->SetObserver(nullptr);
  ASSERT_OK(renewal.batch.results[0].status);
  EXPECT_EQ(seen, "renewed");
}

TEST_P(StoreTest, AFullPoolTakesBackWhatHasExpired) {
  for (const size_t size : {3000, 300'000}) {
    int count = 0;
    while (PutExpiring(absl::StrCat("key", count), std::string(size, 'v'), 50) != 0) ++count;
    ASSERT_GT(count, 10);
    now_ += 50;
    EXPECT_NE(PutExpiring("late", std::string(size, 'v'), 50), 0);
    EXPECT_EQ(store_->key_count(), 1);
    now_ += 50;
  }
}

TEST_P(StoreTest, AFailedSyncStopsWritesAndKeepsReads) {
  ASSERT_OK(store_->Put("key", "old"));
  media_->FailFencesAfter(0);
  OwnedBatch work;
  work.Add(Kind::kPut, "key", "new");
  work.Add(Kind::kGet, "key");
  work.RunOn(*store_);
  EXPECT_CODE(work.batch.results[0].status, kUnavailable);
  EXPECT_CODE(work.batch.results[1].status, kUnavailable);
  EXPECT_EQ(Must(store_->Get("key")), "old");
  EXPECT_CODE(store_->Delete("key"), kUnavailable);
  EXPECT_EQ(store_->pool().GetStatus().health, Health::kReadOnly);
  EXPECT_CODE(store_->Close(), kUnavailable);
}

TEST_P(StoreTest, ReadersNeverSeeHalfATransfer) {
  constexpr int kAccounts = 8;
  for (int i = 0; i < kAccounts; ++i)
    ASSERT_OK(store_->Put(absl::StrCat(i), std::string(500, '$')));
  const auto transfer = [&](uint64_t seed) {
    std::mt19937_64 random(seed);
    for (int round = 0; round < 500; ++round) {
      OwnedBatch audit;
      audit.batch.atomic = true;
      for (int i = 0; i < kAccounts; ++i) audit.Add(Kind::kGet, absl::StrCat(i));
      audit.RunOn(*store_);
      size_t total = 0;
      for (const Result& account : audit.batch.results) total += account.value.size();
      ASSERT_EQ(total, kAccounts * 500);

      const size_t from = random() % kAccounts;
      const size_t to = (from + 1 + random() % (kAccounts - 1)) % kAccounts;
      const std::vector<Result>& seen = audit.batch.results;
      const size_t amount = random() % (seen[from].value.size() + 1);
      OwnedBatch move;
      move.batch.atomic = true;
      move.Add(Kind::kPut, absl::StrCat(from), seen[from].value.substr(amount)).expected_version =
          seen[from].version;
      move.Add(Kind::kPut, absl::StrCat(to), seen[to].value + std::string(amount, '$'))
          .expected_version = seen[to].version;
      move.RunOn(*store_);
      ASSERT_TRUE(move.batch.status.ok() || absl::IsAborted(move.batch.status));
    }
  };
  {
    const std::array threads{std::jthread(transfer, seed_), std::jthread(transfer, seed_ + 1),
                             std::jthread(transfer, seed_ + 2)};
  }
  EXPECT_OK(CheckNow(*store_));
}

}  // namespace
}  // namespace pangolin::test
