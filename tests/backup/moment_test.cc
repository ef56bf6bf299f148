// A backup holds the store as it was at its start, whatever happens afterwards.
#include <list>
#include <thread>

#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;
using MomentTest = StoreInMemory;

TEST_F(MomentTest, AnEmptyStoreGivesABackup) {
  Simulate(64);
  const auto backup = Must(Backup::Start(*store_));
  ASSERT_OK(store_->Put("later", "v"));
  EXPECT_TRUE(Must(Decode(Finish(*backup))).records.empty());
  EXPECT_EQ(Must(backup->Next()), "");
}

// The pool is small enough that writes fail, roll back, and make room by reaping and compacting.
TEST_F(MomentTest, OverlappingBackupsMatchTheModelAtTheirStarts) {
  struct Running {
    std::unique_ptr<Backup> backup;
    StoreModel model;
    uint64_t start_millis;
    std::string file;
  };
  Simulate(112);
  StoreModel model;
  std::list<Running> running;
  const WorkloadShape shape{.keys = 1200, .max_value_bytes = 400'000, .delete_percent = 15};
  for (int finished = 0, round = 0; finished < (kSanitized ? 4 : 20); ++round) {
    OwnedBatch work;
    model.FillRandomBatch(random_, shape, work);
    work.RunOn(*store_);
    ASSERT_OK(model.Follow(work.batch, now_));
    now_ += random_() % 10;
    if (random_() % 20 == 0) Must(store_->ReapExpired());
    if (round > 200 && random_() % 100 == 0) {
      ScrubAll(*store_);  // or two faults could meet in one column
      Must(store_->InjectFault({.target = Region::kValue, .seed = random_() | 1}));
    }
    if (round > 200 && running.size() < 3 && random_() % 10 == 0) {
      const BackupOptions options{random_() % 2 * kMiB, folder_.path()};
      running.push_back({Must(Backup::Start(*store_, options)), model, now_});
    }
    std::erase_if(running, [&](Running& one) {
      if (random_() % 8 != 0 || Advance(*one.backup, one.file)) return false;
      const Contents contents = Must(Decode(one.file));
      EXPECT_OK(one.model.Matches(contents.records, one.start_millis));
      EXPECT_EQ(one.backup->progress().keys_copied, contents.records.size());
      EXPECT_EQ(contents.report.totals.keys_lost, 0);
      ++finished;
      return true;
    });
  }
}

// Each thread has keys of its own, and changes them in whole transactions. So a moment is one
// state of each thread's model, which lies between those that it had around the start.
TEST_F(MomentTest, BackupsBesideWritingThreadsHoldWholeTransactions) {
  constexpr uint64_t kWriters = 3;
  constexpr uint64_t kKeysEach = 800;
  Create(kMinPoolBytes);
  // Transaction `round` of a writer sets these keys to a value that names the round.
  const auto keys_of = [&](uint64_t writer, uint64_t round) {
    std::mt19937_64 random(seed_ + round * kWriters + writer);
    std::vector<std::string> keys;
    for (uint64_t i = 0; i < (round == 0 ? kKeysEach : 4); ++i) {
      keys.push_back(Key((round == 0 ? i : random() % kKeysEach) * kWriters + writer));
    }
    return keys;
  };
  const auto write = [&](uint64_t writer, uint64_t round, bool doomed) {
    OwnedBatch work;
    work.batch.atomic = true;
    const std::string value = std::to_string(round) + std::string(round % 50 * 20, ' ');
    for (const std::string& key : keys_of(writer, round)) work.Add(Kind::kPut, key, value);
    if (doomed) work.Add(Kind::kCheck, "missing").expected_version = 1;
    work.RunOn(*store_);
    EXPECT_EQ(work.batch.status.ok(), !doomed);
  };
  std::array<std::atomic<uint64_t>, kWriters> rounds_done{};
  std::vector<std::jthread> threads;
  for (uint64_t writer = 0; writer < kWriters; ++writer) {
    write(writer, 0, false);
    threads.emplace_back([&, writer](const std::stop_token& stop) {
      for (uint64_t round = 1; !stop.stop_requested() && round < 200'000; ++round) {
        write(writer, round + 1'000'000, true);
        write(writer, round, false);
        rounds_done[writer] = round;
      }
    });
  }

  struct Taken {
    std::array<uint64_t, kWriters> before, after;
    std::array<std::map<std::string, uint64_t>, kWriters> rounds;
  };
  std::vector<Taken> all(kSanitized ? 8 : 60);
  for (Taken& taken : all) {
    std::ranges::copy(rounds_done, taken.before.begin());
    const auto backup = Must(Backup::Start(*store_));
    std::ranges::copy(rounds_done, taken.after.begin());
    for (const auto& [key, entry] : Must(Decode(Finish(*backup))).records) {
      taken.rounds[std::stoull(key.substr(3)) % kWriters][key] = std::stoull(entry.value);
    }
  }
  threads.clear();
  for (uint64_t writer = 0; writer < kWriters; ++writer) {
    std::map<std::string, uint64_t> model;
    uint64_t next = 0;
    for (const Taken& taken : all) {
      ASSERT_EQ(taken.rounds[writer].size(), kKeysEach);
      uint64_t last = 0;
      for (const auto& [key, round] : taken.rounds[writer]) last = std::max(last, round);
      ASSERT_GE(last, taken.before[writer]);
      ASSERT_LE(last, taken.after[writer] + 1);
      for (; next <= last; ++next) {
        for (const std::string& key : keys_of(writer, next)) model[key] = next;
      }
      ASSERT_TRUE(taken.rounds[writer] == model);
    }
  }
}

// The commit is stopped at its fence, after the writer has preserved the key. A walk that went past
// it then would copy it too.
TEST_F(MomentTest, TheWalkDoesNotPassAKeyWhoseCommitIsUnderWay) {
  Simulate(64);
  PutMany(0, 100, 8000);
  const RawStore before = Must(ReadAll(*store_));
  const auto backup = Must(Backup::Start(*store_));
  std::string file;
  std::thread walker;
  media_->SetObserver([&] {
    if (walker.joinable()) return;
    walker = std::thread([&] { Advance(*backup, file); });
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  });
  EXPECT_OK(store_->Put(Key(7), "new"));
  walker.join();
  media_->SetObserver(nullptr);
  ASSERT_FALSE(backup->progress().done);
  EXPECT_TRUE(Must(Decode(Finish(*backup, file))).records == before);
  EXPECT_EQ(backup->progress().keys_copied, 100);
}

TEST_F(MomentTest, AValueThatIsHalfCopiedMayBeReplacedDeletedOrLeftAlone) {
  Create(kMinPoolBytes);
  for (const Kind kind : {Kind::kPut, Kind::kDelete, Kind::kCheck}) {
    PutMany(0, 3, 2 * kMiB);
    const RawStore before = Must(ReadAll(*store_));
    const auto backup = Must(Backup::Start(*store_));
    std::string file;
    Advance(*backup, file);
    OwnedBatch work;
    work.batch.atomic = true;
    work.Add(kind == Kind::kPut ? kind : Kind::kDelete, Key(0), "new");
    if (kind == Kind::kCheck) work.Add(kind, "missing").expected_version = 1;
    work.RunOn(*store_);
    ASSERT_OK(store_->Put(Key(2), "new"));
    EXPECT_TRUE(Must(Decode(Finish(*backup, file))).records == before);
  }
}

TEST_F(MomentTest, ExpiryIsJudgedAtTheStart) {
  Simulate(64);
  OwnedBatch work;
  work.Add(Kind::kPut, "early", "v").ttl_millis = 10;
  work.Add(Kind::kPut, "late", "v").ttl_millis = 20;
  work.RunOn(*store_);
  now_ += 10;
  const auto walked = Must(Backup::Start(*store_));
  const auto preserved = Must(Backup::Start(*store_));
  now_ += 10;
  const RawStore expected{{"late", {"v", 2, kFrozenMillis + 20}}};
  EXPECT_TRUE(Must(Decode(Finish(*walked))).records == expected);
  ASSERT_EQ(Must(store_->ReapExpired()), 2);
  EXPECT_TRUE(Must(Decode(Finish(*preserved))).records == expected);
}

TEST_F(MomentTest, AFullPoolIsBackedUpWhileItIsCompacted) {
  Simulate(112);
  ASSERT_OK(store_->Put("a large one", RandomBytes(random_, kMiB)));
  const uint64_t end = FillUp(1000);
  const RawStore before = Must(ReadAll(*store_));
  const auto backup = Must(Backup::Start(*store_));
  std::string file;
  Advance(*backup, file);
  DeleteMany(0, end, 2);
  ASSERT_OK(
      store_->Put("fits only after compaction", std::string(store_->LargestValueBytes(), 'v')));
  EXPECT_TRUE(Must(Decode(Finish(*backup, file))).records == before);
}

TEST_F(MomentTest, APoolThatBecomesReadOnlyIsStillBackedUp) {
  Simulate(64);
  PutMany(0, 500, 100);
  const RawStore before = Must(ReadAll(*store_));
  const auto backup = Must(Backup::Start(*store_));
  media_->FailFencesAfter(0);
  EXPECT_CODE(store_->Delete(Key(7)), kUnavailable);
  ASSERT_EQ(store_->pool().GetStatus().health, Health::kReadOnly);
  EXPECT_TRUE(Must(Decode(Finish(*backup))).records == before);
  EXPECT_TRUE(Must(Decode(BackUp(*store_))).records == Must(ReadAll(*store_)));
}

TEST_F(MomentTest, ABackupWritesNothingToThePool) {
  Simulate(64);
  PutMany(0, 500, 100);
  const uint64_t fences = media_->fence_count();
  BackUp(*store_);
  EXPECT_EQ(media_->fence_count(), fences);
}

}  // namespace
}  // namespace pangolin::test
