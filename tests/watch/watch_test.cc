// What a watcher is given, and in which pages.
#include <chrono>
#include <thread>

#include "tests/watch/watch_testing.h"

namespace pangolin::test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using Watches = WatchedStore;

TEST_F(Watches, GiveEachKindOfChangeOnceAndNothingElse) {
  Open(0);
  Put("before", "unseen");
  const auto watcher = Watch();
  Put("a", "1");
  EXPECT_OK(store_->Delete("a"));
  EXPECT_OK(store_->Delete("absent"));
  OwnedBatch aborted;
  aborted.batch.atomic = true;
  aborted.Add(Kind::kPut, "never", "1");
  aborted.Add(Kind::kCheck, "before").expected_version = 0;
  aborted.RunOn(*store_);
  for (const char* key : {"reaped", "replaced", "deleted"}) Put(key, "brief", 10);
  now_ += 10;
  Put("replaced", "2");
  EXPECT_FALSE(Must(store_->Delete("deleted")));
  EXPECT_EQ(Must(store_->ReapExpired()), 1);

  const WatchPage page = Must(watcher->Next());
  EXPECT_THAT(Describe(page),
              ElementsAre("put a=1", "delete a", "put reaped=brief", "put replaced=brief",
                          "put deleted=brief", "expire replaced", "put replaced=2",
                          "expire deleted", "expire reaped"));
  EXPECT_EQ(page.changes[2].entry.expire_unix_millis, 1010);
  EXPECT_EQ(page.changes[6].entry.version, Must(ReadAll(*store_))["replaced"].version);
  EXPECT_FALSE(page.caught_up);
  EXPECT_THAT(Must(watcher->Next()).changes, IsEmpty());
}

TEST_F(Watches, AreWokenOnlyByTheirOwnKeys) {
  Open(0);
  std::mt19937_64 random(Seed());
  // Bounds that agree for long, and differ only in their length or in zeros.
  const std::array<std::string, 5> parts{"a", "b", std::string(1, '\0'), "\xff", "12345678"};
  const auto key = [&] {
    std::string text;
    for (uint64_t left = random() % 4; left > 0; --left) text += parts[random() % parts.size()];
    return text;
  };
  struct Watching {
    ScanOptions bounds;
    int wakes = 0;
    std::unique_ptr<Watcher> watcher;
  };
  std::vector<Watching> all;
  for (int round = 0; round < 600; ++round) {
    if (round % 200 == 0) all = std::vector<Watching>(round == 0 ? 40 : 2);
    Watching& fresh = all[random() % all.size()];
    fresh.bounds = {key(), key(), random() % 4 == 0 ? key() : ""};
    fresh.watcher = Watch({.start_key = fresh.bounds.start_key,
                           .end_key = fresh.bounds.end_key,
                           .prefix = fresh.bounds.prefix,
                           .keys_only = true,
                           .on_change = [&fresh] { ++fresh.wakes; }});
    const std::string changed = key() + parts[random() % parts.size()];
    Put(changed, "value");
    for (Watching& one : all) {
      if (one.watcher == nullptr) continue;
      const bool within = Must(ReadAll(*store_, one.bounds)).contains(changed);
      ASSERT_EQ(std::exchange(one.wakes, 0), within ? 1 : 0);
      ASSERT_EQ(Describe(Must(one.watcher->TryNext())),
                within ? Lines{"put " + changed + "="} : Lines{});
    }
  }
}

// With a list of watchers for each segment of the keys, this would take gigabytes, and hours.
TEST_F(Watches, MayBeManyAndNested) {
  Open(0);
  const int count = kSanitized ? 2000 : 40'000;
  int wakes = 0;
  std::vector<std::unique_ptr<Watcher>> all;
  all.reserve(count);
  for (int i = 0; i < count; ++i) {
    all.push_back(Watch({.start_key = absl::StrCat(100'000 + i), .on_change = [&] { ++wakes; }}));
    if (i % 100 == 0) Put("0", "before them all");
  }
  Put("100099", "1");
  EXPECT_EQ(wakes, 100);
  all.resize(150);
  Put("2", "past them all");
  EXPECT_EQ(wakes, 150);
}

TEST_F(Watches, StayWhereTheyAreIfAPageIsRefusedItsMemory) {
  Open(0);
  Put("old", "1");
  bool allows = false;
  uint64_t asked_bytes = 0;
  const auto may_hold = [&](uint64_t bytes) {
    asked_bytes += allows ? bytes : 0;
    return allows;
  };
  const auto watcher = Must(Watcher::Start(*store_, {.with_existing = true, .may_hold = may_hold}));
  for (const std::string& value : {std::string("2"), std::string(2 * kMiB, 'v'), std::string()}) {
    EXPECT_CODE(watcher->Next(), kResourceExhausted);
    allows = true;
    const WatchPage page = Must(watcher->Next());
    ASSERT_EQ(page.changes.size(), 1);
    EXPECT_EQ(std::exchange(asked_bytes, 0),
              kScanEntryOverheadBytes + 3 + page.changes[0].entry.value.size());
    allows = false;
    Put("new", value);
  }
}

TEST_F(Watches, WaitForAChange) {
  Open(0);
  const auto watcher = Watch({.prefix = "w"});
  const std::jthread writer([&] {
    Put("other", "1");
    Put("wanted", "1");
  });
  EXPECT_THAT(Describe(Must(watcher->Next(std::chrono::milliseconds::max()))),
              ElementsAre("put wanted=1"));
}

TEST_F(Watches, EndInsideATransactionOnlyIfItIsTooLarge) {
  for (const uint64_t buffer_bytes : {16 * kMiB, uint64_t{0}}) {
    Open(8 * kMiB, buffer_bytes);
    const auto watcher = Watch();
    for (const int puts : {20, 20, 50, 1}) {
      OwnedBatch work;
      work.batch.atomic = true;
      for (int i = 0; i < puts; ++i)
        work.Add(Kind::kPut, absl::StrCat(i), std::string(30'000, 'v'));
      work.RunOn(*store_);
      ASSERT_OK(work.batch.status);
    }
    for (const auto& [changes, has_position] :
         {std::pair(20, true), {20, true}, {34, false}, {17, true}}) {
      const WatchPage page = Must(watcher->Next());
      EXPECT_EQ(page.changes.size(), changes);
      EXPECT_EQ(!page.position.empty(), has_position);
    }
  }
}

// On a disk, all that wait share a commit.
TEST_F(Watches, ResumeBetweenTheRequestsOfOneCommit) {
  media_ = NewMedia({.pool_bytes = 64 * kMiB,
                     .zone_chunks = {1024},
                     .rows = 16,
                     .log_bytes = 8 * kMiB,
                     .seed = 1},
                    SimulatedMedia::Model::kFile);
  Open(4 * kMiB);
  std::string position = Now();
  OwnedBatch work;
  for (int i = 0; i < 9000; ++i) work.Add(Kind::kPut, "key", std::string(100, 'v'));
  work.RunOn(*store_);
  const WatchPage first = Must(Must(Watcher::Start(*store_, {.resume_after = position}))->Next());
  ASSERT_LT(first.changes.size(), 9000);
  EXPECT_EQ(Must(Since(first.position)).size(), 9000 - first.changes.size());
  Open(std::nullopt);
  EXPECT_EQ(Must(Since(first.position)).size(), 9000 - first.changes.size());
}

TEST_F(Watches, ResumeFromMemoryUntilThatHasMovedOn) {
  Open(0, 256 * kKiB);
  const std::string position = Now();
  Put("missed", "1");
  EXPECT_THAT(Must(Since(position)), ElementsAre("put missed=1"));
  const auto slow = Watch();
  const auto quiet = Watch({.prefix = "quiet"});
  Put("first", "1");
  WriteAbout(kMiB);
  EXPECT_LE(store_->watch_status().buffer_bytes, 256 * kKiB);
  EXPECT_CODE(Since(position), kOutOfRange);
  EXPECT_CODE(slow->Next(), kOutOfRange);
  const std::string fresh = Must(quiet->Next()).position;
  Put("quiet", "1");
  EXPECT_THAT(Must(Since(fresh)), ElementsAre("put quiet=1"));
}

TEST_F(Watches, CostNoMemoryOnceNobodyCanResume) {
  Open(0, 256 * kKiB);
  WriteAbout(16 * kKiB);
  EXPECT_EQ(store_->watch_status().buffer_bytes, 0);
  const std::string position = Now();
  WriteAbout(kMiB);
  EXPECT_EQ(store_->watch_status().buffer_bytes, 0);
  EXPECT_CODE(Since(position), kOutOfRange);
  const std::string later = Now();
  Put("seen", "1");
  EXPECT_THAT(Must(Since(later)), ElementsAre("put seen=1"));
}

TEST_F(Watches, RefuseWhatIsNoPositionOfThisRun) {
  Open(0);
  const std::string position = Now();
  for (size_t at = 0; at < position.size(); ++at) {
    std::string slip = position;
    slip[at] ^= 1;
    EXPECT_CODE(Since(slip), kInvalidArgument);
  }
  EXPECT_CODE(Since("short"), kInvalidArgument);
  EXPECT_CODE(Since(position, {.with_existing = true}), kInvalidArgument);
  Open(0);
  EXPECT_CODE(Since(position), kOutOfRange);
  EXPECT_EQ(store_->watch_status().watchers, 0);
}

TEST_F(Watches, LeaveLargeValuesAndThePoolToAThreadThatMayWait) {
  Open(4 * kMiB, 512 * kKiB);
  const auto watcher = Watch();
  Put("small", "1");
  Put("large", std::string(2 * kMiB, 'v'));
  EXPECT_THAT(Describe(Must(watcher->TryNext())), ElementsAre("put small=1"));
  EXPECT_TRUE(Must(watcher->TryNext()).pending);
  EXPECT_THAT(Describe(Must(watcher->Next())), ElementsAre("put large=2097152 bytes"));
  WriteAbout(kMiB);
  EXPECT_TRUE(Must(watcher->TryNext()).pending);
  EXPECT_FALSE(Must(watcher->Next()).changes.empty());
}

// Between any two pages, keys change behind the scan, under it and ahead of it.
TEST_F(Watches, GiveTheExistingKeysWhileWritesGoOn) {
  Open(0, 256 * kKiB);
  std::mt19937_64 random(Seed());
  const auto key = [&] { return absl::StrCat("key", 1000 + random() % 2000); };
  for (int i = 0; i < 3000; ++i) Put(key(), RandomBytes(random, 3000));
  Put("outside", "1");
  WatchedCopy copy;
  const auto watcher = Must(copy.Watch(*store_, {.prefix = "key"}));
  int pages = 0;
  for (bool caught_up = false; !caught_up; ++pages) {
    for (int i = 0; i < 50; ++i) {
      random() % 3 == 0 ? store_->Delete(key()).IgnoreError()
                        : Put(key(), RandomBytes(random, 3000));
    }
    WatchPage page = Must(watcher->Next());
    caught_up = page.caught_up;
    EXPECT_EQ(!page.position.empty(), caught_up);
    ASSERT_OK(copy.Take(std::move(page)));
  }
  EXPECT_GT(pages, 3);
  EXPECT_TRUE(copy.contents() == Must(ReadAll(*store_, {.prefix = "key"})));
}

}  // namespace
}  // namespace pangolin::test
