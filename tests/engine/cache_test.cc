// The cache that leads from a key to its record: what it spares, its bound, and that it is no more
// than a guess.
#include <absl/strings/str_cat.h>

#include "engine/kv/store_impl.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class CacheTest : public testing::Test {
 protected:
  void Reopen(uint64_t cache_bytes) {
    store_.reset();
    store_ = Must(Store::Open(OpenPool(*media_), {.clock = [] { return kFrozenMillis; },
                                                  .reap_in_background = false,
                                                  .cache_bytes = cache_bytes}));
  }

  // The share of the gets that hit.
  double GetAll(int keys) {
    const uint64_t before = store_->cache_status().hits;
    for (int i = 0; i < keys; ++i) EXPECT_EQ(Must(store_->Get(absl::StrCat(i))), absl::StrCat(i));
    return static_cast<double>(store_->cache_status().hits - before) / keys;
  }

  const uint64_t seed_ = Seed();
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({120}, 10, seed_));
  std::unique_ptr<Store> store_ = OpenFrozen(*media_);
};

TEST_F(CacheTest, ItFillsAsKeysAreUsedAndKeepsToItsBound) {
  constexpr int kKeys = 2000;
  for (int i = 0; i < kKeys; ++i) ASSERT_OK(store_->Put(absl::StrCat(i), absl::StrCat(i)));
  EXPECT_GT(GetAll(kKeys), 0.99);
  Reopen(kMiB);
  EXPECT_EQ(GetAll(kKeys), 0);
  EXPECT_EQ(store_->cache_status().misses, kKeys);
  EXPECT_GT(GetAll(kKeys), 0.99);
  for (const uint64_t bytes : {0, 3000}) {
    Reopen(bytes);
    GetAll(kKeys);
    EXPECT_LE(GetAll(kKeys), static_cast<double>(bytes) / sizeof(uint64_t) / kKeys);
    EXPECT_LE(store_->cache_status().memory_bytes, bytes);
  }
}

TEST_F(CacheTest, ItGrowsWithTheKeysAndKeepsThem) {
  constexpr uint64_t kKeys = 200'000;
  const auto share_kept = [&](kv::KeyCache& cache) {
    const auto hash = [](uint64_t number) { return kv::KeyCache::HashOf(absl::StrCat(number)); };
    for (uint64_t i = 1; i <= kKeys; ++i) cache.Set(hash(i), ObjectId{i * 16});
    uint64_t kept = 0;
    for (uint64_t i = 1; i <= kKeys; ++i) kept += cache.Find(hash(i)) == ObjectId{i * 16} ? 1 : 0;
    return static_cast<double>(kept) / kKeys;
  };
  kv::KeyCache roomy(kGiB);
  EXPECT_GT(share_kept(roomy), 0.99);
  EXPECT_LT(roomy.memory_bytes(), 25 * kKeys);
  kv::KeyCache tight(1'024'000);
  EXPECT_GT(share_kept(tight), 0.5);
  EXPECT_EQ(tight.memory_bytes(), 1'024'000);
}

TEST_F(CacheTest, NoWrongGuessChangesAnAnswer) {
  std::mt19937_64 random(seed_);
  StoreModel model;
  std::vector<ObjectId> ids{ObjectId{16}, ObjectId{kGiB}};  // of all kinds, live and dead
  for (int round = 0; round < 300; ++round) {
    OwnedBatch work;
    model.FillRandomBatch(random, {.keys = 40, .max_value_bytes = 40'000}, work);
    for (const Operation& operation : work.batch.operations) {
      store_->impl().committed.keys().Set(kv::KeyCache::HashOf(operation.key),
                                          ids[random() % ids.size()]);
    }
    work.RunOn(*store_);
    ASSERT_OK(model.Follow(work.batch, kFrozenMillis));
    if (round % 30 != 0) continue;
    ASSERT_OK(store_->pool().ForEachObject([&](ObjectId id, ObjectView) {
      ids.push_back(id);
      return absl::OkStatus();
    }));
  }
  EXPECT_OK(IsWhole(*store_, model));
}

}  // namespace
}  // namespace pangolin::test
