// Damage that is within the promises costs nothing.
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <fstream>
#include <thread>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "engine/log/chunk_table.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class FilledStore : public testing::Test {
 protected:
  void SetUp() override {
    // A few sizes only: so small a pool has fewer chunks than there are size classes.
    constexpr std::array<size_t, 8> kSizes{20, 20, 100, 100, 100, 700, 700, 3000};
    while (model_.refused_for_space < 30) {
      OwnedBatch put;
      const size_t size = model_.entries.size() % 400 == 0 ? 70'000 : kSizes[random_() % 8];
      put.Add(Operation::Kind::kPut, RandomBytes(random_, 8), RandomBytes(random_, size));
      put.RunOn(*store_);
      ASSERT_OK(model_.Follow(put.batch, kFrozenMillis));
    }
    for (auto entry = model_.entries.begin(); entry != model_.entries.end();) {
      const bool remove = random_() % 12 == 0;
      ASSERT_TRUE(!remove || Must(store_->Delete(entry->first)));
      entry = remove ? model_.entries.erase(entry) : std::next(entry);
    }
    ASSERT_LT(store_->pool().free_bytes(), store_->pool().GetStatus().space.used_bytes / 2);
  }

  absl::Status Work() { return RunRandomBatch(*store_, model_, random_, shape_); }
  [[nodiscard]] Volume& volume() const { return EngineOf(store_->pool()).volume; }
  [[nodiscard]] FaultCounts faults() const { return store_->pool().GetStatus().faults; }

  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  const WorkloadShape shape_{
      .keys = 100, .max_value_bytes = 2000, .max_operations = 4, .long_keys = false};
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({44}, 8, seed_));
  std::unique_ptr<Store> store_ = OpenFrozen(*media_);
  StoreModel model_;
};

class EveryPage : public FilledStore, public testing::WithParamInterface<Harm> {
 protected:
  // Sanitizers look for faults in the code, for which a sample of the pages is enough.
  uint64_t Step() { return kPageBytes * (kSanitized ? 1 + random_() % 24 : 1); }
};

INSTANTIATE_TEST_SUITE_P(Harms, EveryPage,
                         testing::Values(Harm::kZeros, Harm::kRandomBytes, Harm::kOneBit,
                                         Harm::kPoison));

TEST_P(EveryPage, OfAnOpenPoolCanBeLost) {
  for (uint64_t page = 0; page < media_->size(); page += Step()) {
    SCOPED_TRACE(page);
    if (random_() % 8 == 0) {
      ASSERT_OK(Work());
    }
    HarmPage(*media_, page, GetParam(), random_);
    // A read, a write or the scrubber may be the first to meet it.
    if (random_() % 3 == 0) {
      ASSERT_OK(Work());
    }
    if (random_() % 2 == 0) {
      ASSERT_OK(ServesAll(*store_, model_));
    }
    ASSERT_OK(IsWhole(*store_, model_));
  }
  EXPECT_GT(faults().repaired, 0);
  EXPECT_EQ(faults().unrepairable, 0);
}

TEST_P(EveryPage, OfAClosedPoolCanBeLost) {
  ASSERT_OK(store_->Close());
  for (uint64_t page = 0; page < media_->size(); page += Step()) {
    SCOPED_TRACE(page);
    const auto copy = media_->KillImage();
    HarmPage(*copy, page, GetParam(), random_);
    const auto store = OpenFrozen(*copy);
    ASSERT_OK(ServesAll(*store, model_));
    ASSERT_OK(IsWhole(*store, model_));
  }
}

TEST_F(FilledStore, ScribbledFreeSpaceDoesNotPoisonParity) {
  // Free space is of three kinds: dead slots, the unused end of a run, and free chunks. Dead slots
  // are inside parity, so only those of one row can be scribbled at once.
  for (const auto& [key, entry] : RawStore(model_.entries)) {
    if (random_() % 2 == 0) continue;
    ASSERT_OK(store_->Delete(key));
    model_.entries.erase(key);
  }
  const RawPool raw = Must(CheckNow(store_->pool()));
  const Zone& zone = volume().geometry.zones()[0];
  for (ChunkIndex chunk = 0; chunk < zone.data_chunks; ++chunk) {
    const ChunkEntry entry = volume().chunks.Get(chunk);
    const uint64_t start = volume().geometry.ChunkRange(chunk).offset;
    const uint64_t covered = entry.covered_bytes();
    media_->Scribble(start + covered, AsBytes(RandomBytes(random_, kChunkBytes - covered)));
    for (uint64_t at = start; chunk < zone.row_chunks() && at < start + covered;
         at += entry.slot_bytes()) {
      if (raw.objects.contains(at)) continue;
      media_->Scribble(at, AsBytes(RandomBytes(random_, entry.slot_bytes())));
    }
  }
  // Each size in turn, until no scribbled slot is left.
  for (const uint32_t slot_bytes : kSlotSizes) {
    for (absl::Status status; status.ok() && slot_bytes >= 48 && slot_bytes < 8192;) {
      OwnedBatch put;
      put.Add(Operation::Kind::kPut, RandomBytes(random_, 8),
              RandomBytes(random_, slot_bytes - 48));
      put.RunOn(*store_);
      ASSERT_OK(model_.Follow(put.batch, kFrozenMillis));
      status = put.batch.results[0].status;
    }
  }
  ASSERT_OK(EngineOf(store_->pool()).journal.Checkpoint());
  for (uint64_t row = zone.data().offset; row < zone.data().end(); row += zone.row_bytes) {
    SCOPED_TRACE(row);
    ASSERT_OK(ServesAll(*store_, model_));
    const Range harmed = zone.data().Intersect({row, zone.row_bytes});
    media_->Scribble(harmed.offset, AsBytes(RandomBytes(random_, harmed.length)));
  }
  ASSERT_OK(ServesAll(*store_, model_));
}

TEST_F(FilledStore, TwoBadPagesInDifferentColumnsAreBothRepaired) {
  const Zone& zone = volume().geometry.zones()[0];
  for (int round = 0; round < 60; ++round) {
    // Neighbouring columns are the hard case: one slot may lie across both.
    const uint64_t first = zone.data().offset + RoundDown(random_() % zone.row_bytes, kPageBytes);
    const uint64_t second = first + (1 + random_() % 4) * zone.row_bytes + kPageBytes;
    HarmPage(*media_, first, static_cast<Harm>(random_() % 4), random_);
    HarmPage(*media_, second, static_cast<Harm>(random_() % 4), random_);
    ASSERT_OK(ServesAll(*store_, model_));
    ASSERT_OK(IsWhole(*store_, model_));
  }
}

TEST_F(FilledStore, AChunkTableLostInBothCopiesIsWorkedOutFromTheSlots) {
  ASSERT_OK(store_->Close());
  const uint64_t table = TableOffsetOf(volume().geometry, 0);
  HarmPage(*media_, table, Harm::kRandomBytes, random_);
  HarmPage(*media_, table + volume().geometry.mirror_distance(), Harm::kPoison, random_);
  store_ = OpenFrozen(*media_);
  ASSERT_OK(ServesAll(*store_, model_));
  ASSERT_OK(IsWhole(*store_, model_));
}

TEST_F(FilledStore, AnEventNamesTheKeyAndSurvivesInTheCounters) {
  ASSERT_OK(store_->Put("target", std::string(500, 'v')));
  for (const FaultKind kind : {FaultKind::kScribble, FaultKind::kMediaError}) {
    const FaultSite site = Must(store_->InjectFault({kind, "target"}));
    EXPECT_EQ(Must(store_->Get("target")), std::string(500, 'v'));
    const FaultEvent event = store_->pool().ListEvents(1).at(0);
    EXPECT_EQ(event.kind, kind);
    EXPECT_EQ(event.key, "target");
    EXPECT_EQ(event.region, Region::kValue);
    EXPECT_TRUE(event.repaired);
    EXPECT_TRUE((Range{event.offset, event.length_bytes}.Contains(site.offset)));
  }
  const auto image = media_->CrashImage(seed_);
  const FaultCounts counts = OpenPool(*image)->GetStatus().faults;
  EXPECT_EQ(counts.media_errors, 1);
  EXPECT_EQ(counts.checksum_errors, 1);
  EXPECT_EQ(counts.repaired, 2);
}

TEST_F(FilledStore, ListedPagesAreRepairedAtOpenWithoutBeingRead) {
  ASSERT_OK(store_->Close());
  const Zone& zone = volume().geometry.zones()[0];
  const std::array pages{zone.data().offset, zone.parity().offset + kPageBytes,
                         zone.start + zone.meta_bytes - kPageBytes};
  for (const uint64_t page : pages) ASSERT_OK(media_->PoisonPage(page));
  media_->SetListsBadPages(true);
  store_ = OpenFrozen(*media_);
  for (const uint64_t page : pages) EXPECT_FALSE(media_->IsBad(page));
  EXPECT_EQ(faults().media_errors, pages.size());
  EXPECT_OK(model_.Matches(Must(CheckNow(*store_)), kFrozenMillis));
}

TEST(LargeObject, IsRepairedSegmentBySegment) {
  std::mt19937_64 random(Seed());
  const auto media = NewMedia(SmallLayout({60}, 12));
  const auto pool = OpenPool(*media);
  Transaction transaction(*pool);
  std::string bytes = RandomBytes(random, 1'500'000);  // longer than five rows
  const NewObject object = Must(transaction.Allocate(bytes.size(), 1));
  CopyTo(object.bytes.data(), AsBytes(bytes));
  ASSERT_OK(transaction.Commit());
  ReadBuffer buffer;
  for (uint64_t at = 0; at < bytes.size(); at += kPageBytes * (at < kChunkBytes ? 1 : 13)) {
    HarmPage(*media, static_cast<uint64_t>(object.id) + at, static_cast<Harm>(random() % 4),
             random);
    bytes[at] = 'x';
    Must(transaction.AddRange(object.id, at, 1))[0] = std::byte{'x'};
    ASSERT_OK(transaction.Commit());
    ASSERT_TRUE(AsText(Must(pool->Read(object.id, buffer)).bytes) == bytes);
    ASSERT_EQ(ScrubAll(*pool).unrepairable, 0);
  }
  EXPECT_OK(CheckNow(*pool));
}

// A real file of the smallest size, with values that are longer than its rows.
class RealPool : public testing::Test {
 protected:
  void SetUp() override {
    store_ = Must(Store::Open(Must(Pool::Create(path_, kMinPoolBytes + 12345))));
    for (int i = 0; i < 3000; ++i) {
      const std::string key = absl::StrCat("key", i);
      values_[key] = RandomBytes(random_, i % 300 == 0 ? 1'500'000 : random_() % 4000);
      ASSERT_OK(store_->Put(key, values_[key]));
    }
    space_ = store_->pool().GetStatus().space;
  }

  void Overwrite(int round) {
    const uint64_t length = space_.row_bytes * 9 / 10;
    const uint64_t last = space_.pool_bytes - length;
    const uint64_t in_use = space_.metadata_bytes + space_.parity_bytes + space_.used_bytes;
    const uint64_t limit = round % 2 == 0 ? in_use : in_use - space_.used_bytes;
    const uint64_t offset = round == 0 ? 0 : round == 1 ? last : random_() % limit;
    std::fstream file(path_, std::ios::in | std::ios::out | std::ios::binary);
    file.seekp(static_cast<std::streamoff>(offset)) << RandomBytes(random_, length);
    ASSERT_TRUE(file.flush());
  }

  void ExpectAllValues() {
    for (const auto& [key, value] : values_) ASSERT_TRUE(Must(store_->Get(key)) == value) << key;
    ASSERT_EQ(ScrubAll(*store_).unrepairable, 0);
    ASSERT_OK(CheckNow(*store_));
  }

  const int rounds_ = kSanitized ? 3 : 16;
  std::mt19937_64 random_{Seed()};
  const ScratchFolder folder_{"/dev/shm"};
  const std::string path_ = folder_.File("pool");
  std::unique_ptr<Store> store_;
  std::map<std::string, std::string> values_;
  Space space_;
};

TEST_F(RealPool, SurvivesOverwritesOfMostOfARowWhileOpen) {
  for (int round = 0; round < rounds_; ++round) {
    Overwrite(round);
    ASSERT_NO_FATAL_FAILURE(ExpectAllValues());
  }
}

// The child counts up in two keys, in one transaction, and reports each count that was answered.
[[noreturn]] void CountUntilKilled(const std::string& path, int pipe_end) {
  const auto store = Must(Store::Open(Must(Pool::Open(path)), {.reap_in_background = false}));
  for (uint64_t count = 1; count < 10'000; ++count) {
    OwnedBatch work;
    work.batch.atomic = true;
    work.Add(Operation::Kind::kPut, "count", absl::StrCat(count));
    work.Add(Operation::Kind::kPut, "tally", std::string(count * 977 % 100'000, 't'));
    work.RunOn(*store);
    if (!work.batch.status.ok() || write(pipe_end, &count, sizeof count) != sizeof count) break;
  }
  _exit(1);
}

TEST_F(RealPool, SurvivesThemStraightAfterAKillInMidCommit) {
  for (int round = 0; round < rounds_; ++round) {
    store_.reset();
    std::array<int, 2> ends{};
    ASSERT_EQ(pipe(ends.data()), 0);
    const pid_t child = fork();
    if (child == 0) CountUntilKilled(path_, ends[1]);
    close(ends[1]);
    uint64_t answered = 0;
    const uint64_t enough = 1 + random_() % 20;
    while (read(ends[0], &answered, sizeof answered) == sizeof answered) {
      if (answered == enough) kill(child, SIGKILL);
    }
    close(ends[0]);
    int status = 0;
    ASSERT_EQ(waitpid(child, &status, 0), child);
    ASSERT_TRUE(WIFSIGNALED(status));

    Overwrite(round);
    store_ = Must(Store::Open(Must(Pool::Open(path_))));
    EXPECT_FALSE(store_->pool().GetStatus().recovery.clean_shutdown);
    const uint64_t count = std::stoull(Must(store_->Get("count")).value_or("0"));
    ASSERT_TRUE(count == answered || count == answered + 1);
    values_["tally"] = std::string(count * 977 % 100'000, 't');
    ASSERT_NO_FATAL_FAILURE(ExpectAllValues());
  }
}

TEST_F(RealPool, FaultsOnSeveralThreadsAtOnceFailNoRequest) {
  std::atomic<bool> stop{false};
  std::vector<StoreModel> models(3);
  std::vector<std::jthread> threads;
  threads.reserve(models.size());
  store_.reset();
  store_ = Must(Store::Open(Must(Pool::Open(path_)), {.clock = [] { return kFrozenMillis; }}));
  for (size_t i = 0; i < models.size(); ++i) {
    threads.emplace_back([&, i, random = std::mt19937_64(random_())]() mutable {
      const WorkloadShape shape{.keys = 300, .prefix = absl::StrCat("thread", i, "/")};
      while (!stop) ASSERT_OK(RunRandomBatch(*store_, models[i], random, shape));
    });
  }
  // Each round harms every fourth column, each in a row of its own choosing.
  const Zone zone = EngineOf(store_->pool()).volume.geometry.zones()[0];
  for (int round = 0; round < rounds_ && !HasFailure(); ++round) {
    for (uint64_t column = 0; column < zone.row_bytes; column += 4 * kPageBytes) {
      const uint64_t row = random_() % 45;
      const uint64_t start =
          row == 44 ? zone.parity().offset : zone.data().offset + row * zone.row_bytes;
      EXPECT_OK(store_->InjectFault(
          {static_cast<FaultKind>(random_() % 2), start + column, 0, random_()}));
    }
    EXPECT_OK(
        store_->InjectFault({static_cast<FaultKind>(round % 2), static_cast<Region>(round % 3)}));
    EXPECT_EQ(ScrubAll(*store_).unrepairable, 0);
  }
  stop = true;
  threads.clear();
  ASSERT_NO_FATAL_FAILURE(ExpectAllValues());
  EXPECT_GT(store_->pool().GetStatus().faults.media_errors, 0);
}

}  // namespace
}  // namespace pangolin::test
