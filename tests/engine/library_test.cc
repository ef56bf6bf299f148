// The paper's programming model, and its ladder of protection.
#include <atomic>
#include <csignal>
#include <thread>

#include <absl/strings/str_cat.h>
#include <pangolin/ptr.h>

#include "engine/redundancy/chunk_inspection.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

struct Counter {
  static constexpr uint32_t kTypeNumber = 1;
  uint64_t count;
  Ptr<Counter> next;
  std::array<char, 9000> text;  // spans pages
};

struct Other {
  static constexpr uint32_t kTypeNumber = 2;
  uint64_t word;
};

class LibraryTest : public testing::Test {
 protected:
  void Reopen(const PoolOptions& options) {
    pool_.reset();
    pool_ = Must(Pool::Open(path_, options));
  }

  void SetText(char letter) {
    SingleObject<Counter> object = Must(SingleObject<Counter>::Open(*pool_, root_));
    object->text.fill(letter);
    ASSERT_OK(object.Commit());
  }

  // Not inlined, so that the loads happen when it is called.
  [[gnu::noinline]] static bool IsAll(const Counter* counter, char letter) {
    const volatile char* text = counter->text.data();
    for (size_t at = 0; at < counter->text.size(); at += 50) {
      if (text[at] != letter) return false;
    }
    return true;
  }

  [[nodiscard]] FaultSite Middle() const {
    return {Must(pool_->SiteOf(root_.id())).offset + 5000, 8};
  }

  const ScratchFolder folder_{"/dev/shm"};
  const std::string path_ = folder_.File("pool");
  std::unique_ptr<Pool> pool_ = Must(Pool::Create(path_, kMinPoolBytes));
  Ptr<Counter> root_ = Must(Root<Counter>(*pool_));
};

TEST_F(LibraryTest, GetSeesItsOwnTransactionAndNobodyElseDoes) {
  Transaction transaction(*pool_);
  const Counter* in_pool = Must(Get(transaction, root_));
  const Opened<Counter> second = Must(New<Counter>(transaction));
  second->count = 2;
  Must(Open(transaction, root_))->next = second.ptr;
  EXPECT_EQ(Must(Get(transaction, Must(Get(transaction, root_))->next))->count, 2);
  EXPECT_FALSE(in_pool->next);
  EXPECT_EQ(Must(Get(*pool_, root_)), in_pool);
  ASSERT_OK(transaction.Commit());
  EXPECT_EQ(Must(Get(*pool_, root_))->next, second.ptr);
  EXPECT_CODE(Get(*pool_, Ptr<Other>(root_.id())), kFailedPrecondition);
  EXPECT_CODE(Root<Other>(*pool_), kFailedPrecondition);
  EXPECT_CODE(Get(*pool_, Ptr<Other>()), kNotFound);
}

TEST_F(LibraryTest, GetOfALargeObjectMixesItsMicroBufferWithThePool) {
  Transaction transaction(*pool_);
  const ObjectId id = Must(transaction.Allocate(kMiB + 5, 3)).id;
  ASSERT_OK(transaction.Commit());
  Must(transaction.AddRange(id, kMiB + 4, 1))[0] = std::byte{7};
  EXPECT_EQ(Must(transaction.Get(id, kMiB + 4, 1)).bytes[0], std::byte{7});
  EXPECT_EQ(Must(pool_->Get(id, kMiB + 4, 1)).bytes[0], std::byte{0});
  EXPECT_EQ(Must(transaction.Get(id, 0, 1)).bytes.data(), Must(pool_->Get(id)).bytes.data());
  EXPECT_EQ(Must(transaction.Get(id)).bytes.back(), std::byte{7});
  EXPECT_CODE(pool_->Get(id, kMiB, 6), kOutOfRange);
  ASSERT_OK(transaction.Commit());
  ASSERT_OK(
      pool_->InjectFault(FaultKind::kScribble, {Must(pool_->SiteOf(id)).offset + kMiB, 5}, 1));
  EXPECT_EQ(Must(pool_->Get(id, kMiB + 4, 1)).bytes[0], std::byte{7});
}

TEST_F(LibraryTest, NestedTransactionsStandOrFallWithTheOutermost) {
  Transaction outer(*pool_);
  const auto add_one = [&](bool commit) {
    Transaction inner = outer.Nest();
    Transaction innermost = inner.Nest();
    ++Must(Open(innermost, root_))->count;
    if (commit) {
      ASSERT_OK(innermost.Commit());
      EXPECT_CODE(innermost.Commit(), kFailedPrecondition);
    }
    ASSERT_OK(inner.Commit());
  };
  add_one(true);
  add_one(true);
  EXPECT_EQ(Must(Get(*pool_, root_))->count, 0);
  ASSERT_OK(outer.Commit());
  add_one(true);
  add_one(false);
  EXPECT_CODE(outer.Commit(), kAborted);
  add_one(true);
  outer.Abort();
  {
    Transaction inner = outer.Nest();
    outer.Abort();
    ++Must(Open(inner, root_))->count;
    inner.Abort();
  }
  EXPECT_CODE(outer.Commit(), kAborted);
  EXPECT_EQ(Must(Get(*pool_, root_))->count, 2);
}

TEST_F(LibraryTest, TwoTransactionsOnOneObjectAreCaught) {
  Reopen({.detect_conflicts = true});
  Transaction first(*pool_);
  Transaction second(*pool_);
  ASSERT_OK(Open(first, root_));
  EXPECT_CODE(Open(second, root_), kAborted);
  EXPECT_CODE(second.Free(root_.id()), kAborted);
  ASSERT_OK(first.Commit());
  EXPECT_OK(Open(second, root_));
}

TEST_F(LibraryTest, LoadsThroughAPointerResumeAfterAMediaError) {
  SetText('a');
  const Counter* counter = Must(Get(*pool_, root_));
  for (uint64_t round = 1; round <= 40; ++round) {
    ASSERT_OK(pool_->InjectFault(FaultKind::kMediaError, Middle(), 1));
    // One thread repairs through the engine while two load; none may see the page half rebuilt.
    std::atomic<int> right{0};
    {
      const auto load = [&] { right += IsAll(counter, 'a') ? 1 : 0; };
      const std::array threads{std::jthread(load), std::jthread(load)};
      ReadBuffer buffer;
      EXPECT_OK(pool_->Read(root_.id(), buffer));
    }
    ASSERT_EQ(right, 2);
    ASSERT_EQ(pool_->GetStatus().faults.media_errors, round);
  }
  ASSERT_OK(pool_->InjectFault(FaultKind::kMediaError, Middle(), 1));
  EXPECT_TRUE(IsAll(counter, 'a'));
}

TEST_F(LibraryTest, APointerGivesASignalRatherThanLostBytesAndTakesNoStores) {
  SetText('a');
  const Counter* counter = Must(Get(*pool_, root_));
  EXPECT_DEATH(const_cast<volatile Counter*>(counter)->count = 1, "");
  const Geometry& geometry = EngineOf(*pool_).volume.geometry;
  ASSERT_OK(pool_->InjectFault(FaultKind::kMediaError, Middle(), 1));
  ASSERT_OK(pool_->InjectFault(FaultKind::kMediaError, {geometry.ParityOf(Middle().offset), 1}, 1));
  EXPECT_CODE(Get(*pool_, root_), kDataLoss);
  EXPECT_DEATH(IsAll(counter, 'a'), "");
}

TEST_F(LibraryTest, ThePolicySaysWhenAScribbleIsFoundAndCountsWhatWasRisked) {
  SetText('a');
  const auto scribble = [&] {
    ASSERT_OK(pool_->InjectFault(FaultKind::kScribble, {Middle().offset, 100}, 1));
  };
  scribble();
  EXPECT_TRUE(IsAll(Must(Get(*pool_, root_)), 'a'));
  EXPECT_EQ(pool_->GetStatus().unverified_bytes, 0);

  Reopen({.verification = Verification::kOnModification});
  scribble();
  EXPECT_FALSE(IsAll(Must(Get(*pool_, root_)), 'a'));
  {
    Transaction transaction(*pool_);
    EXPECT_FALSE(IsAll(Must(Get(transaction, root_)), 'a'));
    EXPECT_TRUE(IsAll(Must(Open(transaction, root_)), 'a'));
  }
  EXPECT_EQ(pool_->GetStatus().unverified_bytes_since_scrub, 2 * sizeof(Counter));
  scribble();
  ScrubAll(*pool_);
  EXPECT_TRUE(IsAll(Must(Get(*pool_, root_)), 'a'));
  EXPECT_EQ(pool_->GetStatus().unverified_bytes, 3 * sizeof(Counter));
  EXPECT_EQ(pool_->GetStatus().unverified_bytes_since_scrub, sizeof(Counter));
}

TEST(Checksums, APatchEqualsSummingAgain) {
  std::mt19937_64 random(Seed());
  for (int round = 0; round < 2000; ++round) {
    const Checksums sums(random(), static_cast<ChecksumKind>(round % 2));
    const uint64_t granules = 1 + random() % (round % 10 < 2 ? kMaxSlotObjectBytes / 16 : 40);
    const uint64_t first = random() % granules * 16;
    const std::string before = RandomBytes(random, granules * 16);
    const std::string patch = RandomBytes(random, (1 + random() % (granules - first / 16)) * 16);
    const std::string after = std::string(before).replace(first, patch.size(), patch);
    ASSERT_EQ(sums.Patch(sums.ObjectSum(64, AsBytes(before)),
                         AsBytes(before).subspan(first, patch.size()), AsBytes(patch),
                         before.size() - first - patch.size()),
              sums.ObjectSum(64, AsBytes(after)));
  }
}

class Ladder : public testing::TestWithParam<PoolFormat> {
 protected:
  [[nodiscard]] static bool AtLeast(Protection least) { return GetParam().protection >= least; }

  const uint64_t seed_ = Seed();
  const ScratchFolder folder_{"/dev/shm"};
  const std::string path_ = folder_.File("pool");
  std::unique_ptr<Store> store_ = Must(Store::Open(
      Must(Pool::Create(path_, kMinPoolBytes, {.atomic_xor_max_bytes = 256}, GetParam())),
      {.clock = [] { return kFrozenMillis; }}));
};

INSTANTIATE_TEST_SUITE_P(Formats, Ladder,
                         testing::Values(PoolFormat{Protection::kNone}, PoolFormat{Protection::kMl},
                                         PoolFormat{Protection::kMlp, ChecksumKind::kCrc32c, 1024},
                                         PoolFormat{Protection::kMlpc},
                                         PoolFormat{Protection::kMlpc, ChecksumKind::kAdler32, 4},
                                         PoolFormat{Protection::kFull, ChecksumKind::kAdler32}));

TEST_P(Ladder, EachLevelRepairsWhatItPromisesAndReportsTheRest) {
  std::mt19937_64 random(seed_);
  StoreModel model;
  for (int i = 0; i < 200; ++i) ASSERT_OK(RunRandomBatch(*store_, model, random, {}));
  ASSERT_OK(IsWhole(*store_, model));
  EXPECT_EQ(store_->pool().GetStatus().faults.repaired, 0);

  const std::string value = RandomBytes(random, 20'000);
  ASSERT_OK(store_->Put("scribbled", value));
  ASSERT_OK(store_->Put("poisoned", value));
  const FaultSite site = Must(store_->InjectFault({FaultKind::kScribble, "scribbled"}));
  EXPECT_EQ(Must(store_->Get("scribbled")) == value, AtLeast(Protection::kMlpc));
  EXPECT_EQ(store_->pool().GetStatus().unverified_bytes == 0, AtLeast(Protection::kMlpc));
  ASSERT_OK(store_->Delete("scribbled"));
  ScrubAll(*store_);

  const uint64_t page = Must(store_->InjectFault({FaultKind::kMediaError, "poisoned"})).offset;
  ASSERT_NE(page, RoundDown(site.offset, kPageBytes));
  if (AtLeast(Protection::kMlp)) {
    EXPECT_TRUE(Must(store_->Get("poisoned")) == value);
    EXPECT_EQ(store_->pool().GetStatus().health, Health::kOk);
  } else {
    EXPECT_CODE(store_->Get("poisoned"), kDataLoss);
    EXPECT_EQ(store_->pool().GetStatus().health, Health::kDataLoss);
    const auto media = NewMedia(SmallLayout({400}, 8));
    const SalvageReport report = Must(Store::Salvage(store_->pool(), *OpenFrozen(*media)));
    EXPECT_EQ(report.records_copied, store_->key_count() - 1);
    EXPECT_EQ(report.records_incomplete, 1);
  }

  store_.reset();
  const PoolFormat format = Must(Pool::Open(path_))->GetStatus().format;
  EXPECT_EQ(format.protection, GetParam().protection);
  EXPECT_EQ(format.checksum, GetParam().checksum);
  EXPECT_EQ(format.rows, GetParam().rows);
}

TEST_P(Ladder, ABadPageInUnusedSpaceCostsNothing) {
  const uint64_t first = EngineOf(store_->pool()).volume.geometry.ChunkRange(0).offset;
  ASSERT_OK(store_->InjectFault({FaultKind::kMediaError, first}));
  ASSERT_OK(store_->Put("key", "value"));
  EXPECT_EQ(Must(store_->Get("key")), "value");
  EXPECT_EQ(store_->pool().GetStatus().faults.repaired, 1);
  EXPECT_OK(CheckNow(*store_));
}

TEST(UnverifiedStore, RepairsARecordThatMakesNoSense) {
  const auto media = NewMedia(SmallLayout({40}, 8));
  const auto store =
      Must(Store::Open(OpenPool(*media, {.verification = Verification::kOnModification})));
  ASSERT_OK(store->Put("key", "value"));
  constexpr uint64_t kValueSizeOffset = sizeof(SlotHeader) + 16;
  media->Scribble(EngineOf(store->pool()).volume.geometry.ChunkRange(0).offset + kValueSizeOffset,
                  AsBytes("x"));
  EXPECT_EQ(Must(store->Get("key")), "value");
  EXPECT_EQ(store->pool().GetStatus().faults.repaired, 1);
}

TEST_P(Ladder, ThreadsThatShareColumnsKeepParityRightThroughMediaErrors) {
  Pool& pool = store_->pool();
  const Zone zone = EngineOf(pool).volume.geometry.zones()[0];
  std::vector<std::map<uint64_t, RawObject>> objects(3);
  std::atomic<size_t> running{objects.size()};
  const auto work = [&](size_t thread) {
    std::mt19937_64 random(seed_ + thread);
    Transaction transaction(pool);
    std::vector<uint64_t> offsets;
    for (int round = 0; round < 4000; ++round) {
      if (offsets.size() < 100) {
        offsets.push_back(static_cast<uint64_t>(Must(transaction.Allocate(7000, 1)).id));
        objects[thread][offsets.back()] = {1, std::string(7000, '\0')};
      }
      const uint64_t offset = offsets[random() % offsets.size()];
      const std::string patch = RandomBytes(random, random() % 500);
      const uint64_t at = random() % 6500;
      CopyTo(Must(transaction.AddRange(ObjectId{offset}, at, patch.size())).data(), AsBytes(patch));
      objects[thread][offset].bytes.replace(at, patch.size(), patch);
      EXPECT_OK(transaction.Commit());
    }
    --running;
  };
  {
    const std::array threads{std::jthread(work, 0), std::jthread(work, 1), std::jthread(work, 2)};
    std::mt19937_64 random(seed_);
    for (int faults = 0; running > 0 && faults < 200 && AtLeast(Protection::kMlp); ++faults) {
      const Range rows = faults % 2 == 0 ? zone.parity() : Range{zone.data().offset, 2 * kMiB};
      const uint64_t page =
          RoundDown(rows.offset + random() % std::min(rows.length, 2 * kMiB), kPageBytes);
      EXPECT_OK(pool.InjectFault(FaultKind::kMediaError, {page, 1}, 1));
      std::this_thread::sleep_for(std::chrono::microseconds(200));
      // Each fault is repaired before the next. A check of its column would miss one in unused
      // space.
      Engine& engine = EngineOf(pool);
      if (const std::optional<ChunkIndex> chunk = engine.volume.geometry.ChunkAt(page)) {
        EXPECT_OK(ChunkInspection(engine.volume, *chunk).ProbeUnusedPart());
      }
      EXPECT_OK(
          engine.mender.CheckParity({engine.volume.geometry.ParityOf(page), kPageBytes}, true));
    }
  }
  ScrubAll(pool);
  EXPECT_EQ(pool.GetStatus().faults.parity_errors + pool.GetStatus().faults.checksum_errors, 0);
  objects[0].merge(objects[1]);
  objects[0].merge(objects[2]);
  EXPECT_TRUE(Must(CheckNow(pool)).objects == objects[0]);
}

}  // namespace
}  // namespace pangolin::test
