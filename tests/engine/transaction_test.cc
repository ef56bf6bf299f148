// Objects and transactions, below the store.
#include <map>
#include <string>
#include <thread>
#include <vector>

#include <pangolin/transaction.h>

#include "tests/support/small_pool.h"

namespace pangolin::test {
namespace {

using Objects = std::map<uint64_t, RawObject>;

ObjectId Make(Transaction& transaction, const std::string& bytes, uint32_t type = 7) {
  const NewObject object = Must(transaction.Allocate(bytes.size(), type));
  CopyTo(object.bytes.data(), AsBytes(bytes));
  return object.id;
}

std::string Contents(Pool& pool, ObjectId id) {
  ReadBuffer buffer;
  return std::string(AsText(Must(pool.Read(id, buffer)).bytes));
}

void ChangeOneObject(std::mt19937_64& random, Transaction& transaction, Objects& objects) {
  const uint64_t dice = random() % 100;
  if (objects.size() < 10 || (dice < 45 && objects.size() < 150)) {
    const uint64_t limit = random() % 25 == 0 ? 600'000 : random() % 4 == 0 ? 33'000 : 300;
    const RawObject object{static_cast<uint32_t>(random()), RandomBytes(random, random() % limit)};
    objects[static_cast<uint64_t>(Make(transaction, object.bytes, object.type))] = object;
    return;
  }
  const auto chosen = std::next(objects.begin(), static_cast<int>(random() % objects.size()));
  const ObjectId id{chosen->first};
  std::string& bytes = chosen->second.bytes;
  if (dice < 70) {
    ASSERT_OK(transaction.Free(id));
    objects.erase(chosen);
  } else if (dice < 78 && bytes.size() <= kMaxSlotObjectBytes) {
    bytes.resize(random() % (Pool::CapacityFor(bytes.size()) + 1));
    ASSERT_OK(transaction.Reshape(id, bytes.size(), ++chosen->second.type));
  } else {
    const uint64_t offset = random() % (bytes.size() + 1);
    const std::string patch = RandomBytes(random, random() % (bytes.size() - offset + 1));
    CopyTo(Must(transaction.AddRange(id, offset, patch.size())).data(), AsBytes(patch));
    bytes.replace(offset, patch.size(), patch);
    ReadBuffer buffer;
    if (dice > 95) {
      ASSERT_TRUE(AsText(Must(transaction.Read(id, buffer)).bytes) == bytes);
    }
  }
}

void RandomWork(uint64_t seed, Pool& pool, Objects& objects, int transactions) {
  std::mt19937_64 random(seed);
  for (int round = 0; round < transactions; ++round) {
    Transaction transaction(pool);
    const bool abort = random() % 10 == 0;
    Objects scratch = abort ? objects : Objects();
    for (uint64_t left = 1 + random() % 6; left > 0; --left) {
      ASSERT_NO_FATAL_FAILURE(ChangeOneObject(random, transaction, abort ? scratch : objects));
    }
    if (!abort) {
      ASSERT_OK(transaction.Commit());
    }
  }
}

class TransactionTest : public testing::Test {
 protected:
  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({300, 211}, 20, seed_));
  std::unique_ptr<Pool> pool_ = OpenPool(*media_);
};

TEST_F(TransactionTest, RandomWorkMatchesAModelAcrossACrash) {
  Objects objects;
  ASSERT_NO_FATAL_FAILURE(RandomWork(seed_, *pool_, objects, 400));
  const auto image = media_->CrashImage(seed_);
  const auto recovered = OpenPool(*image);
  EXPECT_TRUE(Must(CheckPool(*image)).objects == objects);
  ASSERT_NO_FATAL_FAILURE(RandomWork(seed_ + 1, *recovered, objects, 200));
  const RawPool raw = Must(CheckNow(*recovered));
  EXPECT_TRUE(raw.objects == objects);
  EXPECT_EQ(raw.allocated_bytes, recovered->GetStatus().space.used_bytes);
  EXPECT_EQ(recovered->GetStatus().faults.repaired, 0);
}

TEST(ConcurrentTransactions, LeaveEveryColumnAndChecksumRightBesideTheScrubber) {
  const uint64_t seed = Seed();
  const ScratchFolder folder("/dev/shm");
  const auto pool =
      Must(Pool::Create(folder.File("pool"), kMinPoolBytes, {.scrub_every_transactions = 200}));
  std::vector<Objects> objects(4);
  {
    std::vector<std::jthread> threads;
    threads.reserve(objects.size());
    for (size_t i = 0; i < objects.size(); ++i) {
      threads.emplace_back([&, i] { RandomWork(seed + i, *pool, objects[i], 1000); });
    }
  }
  ASSERT_OK(pool->Close());
  Objects all;
  for (Objects& some : objects) {
    all.merge(some);
    EXPECT_TRUE(some.empty()) << "two threads were given one object";
  }
  EXPECT_TRUE(Must(CheckPool(EngineOf(*pool).volume.media)).objects == all);
  const FaultCounts faults = pool->GetStatus().faults;
  EXPECT_EQ(faults.repaired + faults.unrepairable, 0);
}

TEST_F(TransactionTest, AnAbortLeavesNoTrace) {
  Transaction transaction(*pool_);
  const ObjectId kept = Make(transaction, "kept");
  ASSERT_OK(transaction.Commit());
  const uint64_t before = media_->KillImage()->CrashImage(1)->Fingerprint();
  const uint64_t free_bytes = pool_->free_bytes();

  Must(transaction.Open(kept))[0] = std::byte{'K'};
  Make(transaction, std::string(100, 'a'));
  Make(transaction, std::string(kMiB, 'b'));
  transaction.SetRoot(kept);
  transaction.Abort();

  EXPECT_EQ(media_->KillImage()->CrashImage(1)->Fingerprint(), before);
  EXPECT_EQ(pool_->free_bytes(), free_bytes);
  EXPECT_EQ(pool_->root(), ObjectId::kNull);
  EXPECT_EQ(Contents(*pool_, kept), "kept");
}

TEST_F(TransactionTest, ATransactionLargerThanTheLogOverflowsIntoTheHeap) {
  Transaction transaction(*pool_);
  const ObjectId id = Make(transaction, std::string(4 * kMiB, 'a'));
  ASSERT_OK(transaction.Commit());
  const uint64_t free_bytes = pool_->free_bytes();
  const std::string bytes = RandomBytes(random_, 4 * kMiB);
  CopyTo(Must(transaction.Open(id)).data(), AsBytes(bytes));
  ASSERT_OK(transaction.Commit());
  EXPECT_TRUE(Contents(*pool_, id) == bytes);
  EXPECT_EQ(pool_->free_bytes(), free_bytes);
  EXPECT_OK(CheckNow(*pool_));
}

TEST_F(TransactionTest, ACommitPaysOneFence) {
  Transaction transaction(*pool_);
  const ObjectId id = Make(transaction, std::string(1000, 'a'));
  ASSERT_OK(transaction.Commit());
  const uint64_t fences = media_->fence_count();
  Must(transaction.Open(id))[500] = std::byte{'b'};
  Make(transaction, "another");
  ASSERT_OK(transaction.Commit());
  EXPECT_EQ(media_->fence_count(), fences + 1);
}

TEST_F(TransactionTest, SpaceFreedAtOneSizeServesAnother) {
  Transaction transaction(*pool_);
  for (const uint64_t size : {20'000, 3'000'000, 5'000, 200'000}) {
    std::vector<ObjectId> ids;
    absl::StatusOr<NewObject> object;
    while ((object = transaction.Allocate(size, 1)).ok() && transaction.Commit().ok()) {
      ids.push_back(object->id);
    }
    transaction.Abort();
    EXPECT_GT(ids.size() * size, 18 * kMiB) << size;
    for (const ObjectId id : ids) {
      ASSERT_OK(transaction.Free(id));
      ASSERT_OK(transaction.Commit());
    }
    EXPECT_EQ(pool_->GetStatus().space.used_bytes, 0);
  }
  EXPECT_OK(CheckNow(*pool_));
}

TEST_F(TransactionTest, MisuseIsRefusedByName) {
  Transaction transaction(*pool_);
  const ObjectId id = Make(transaction, "four");
  const ObjectId gone = Make(transaction, "gone");
  ASSERT_OK(transaction.Commit());
  ASSERT_OK(transaction.Free(gone));
  EXPECT_CODE(transaction.Free(gone), kNotFound);
  ASSERT_OK(transaction.Commit());

  ReadBuffer buffer;
  for (const ObjectId wrong :
       {gone, ObjectId::kNull, ObjectId{static_cast<uint64_t>(id) + 16}, ObjectId{~uint64_t{0}}}) {
    EXPECT_CODE(pool_->Read(wrong, buffer), kNotFound);
    EXPECT_CODE(transaction.Open(wrong), kNotFound);
    EXPECT_CODE(transaction.Free(wrong), kNotFound);
  }
  EXPECT_CODE(transaction.AddRange(id, 3, 2), kOutOfRange);
  EXPECT_CODE(transaction.AddRange(id, ~uint64_t{0}, 2), kOutOfRange);
  EXPECT_CODE(transaction.Reshape(id, 17, 7), kOutOfRange);
  EXPECT_CODE(transaction.Allocate(kGiB, 7), kResourceExhausted);
  EXPECT_CODE(transaction.Allocate(~uint64_t{0}, 7), kInvalidArgument);
  ASSERT_OK(transaction.Commit());
  EXPECT_EQ(Must(CheckNow(*pool_)).objects.size(), 1);
}

// Volatile, or the compiler would drop or warn of a store that it can see is out of bounds.
void StoreOutside(MutableBytes bytes, bool before) {
  volatile std::byte* at = before ? bytes.data() - 1 : bytes.data() + bytes.size();
  *at = std::byte{'x'};
}

TEST_F(TransactionTest, AnOverrunIsCaughtOnEitherSide) {
  Transaction transaction(*pool_);
  for (const uint64_t size : {1, 13, 16, 4080, 100'001}) {
    const ObjectId id = Make(transaction, std::string(size, 'a'));
    ASSERT_OK(transaction.Commit());
    for (const bool before : {false, true}) {
      const MutableBytes bytes = Must(transaction.Open(id));
      bytes[0] = std::byte{'b'};
#ifdef __SANITIZE_ADDRESS__
      EXPECT_DEATH(StoreOutside(bytes, before), "use-after-poison");
      transaction.Abort();
#else
      const uint64_t fences = media_->fence_count();
      Make(transaction, "a bystander");
      StoreOutside(bytes, before);
      EXPECT_CODE(transaction.Commit(), kInternal);
      EXPECT_EQ(media_->fence_count(), fences);
#endif
      EXPECT_TRUE(Contents(*pool_, id) == std::string(size, 'a'));
    }
  }
  EXPECT_EQ(Must(CheckNow(*pool_)).objects.size(), 5);
}

}  // namespace
}  // namespace pangolin::test
