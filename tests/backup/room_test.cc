// What the store says will fit does, and not much more.
#include "engine/kv/read/capacity.h"
#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

class RoomTest : public StoreInMemory {
 protected:
  // Leaves the store with the keys that it had.
  void ExpectTight(uint64_t margin_bytes = kMiB) {
    const uint64_t largest = store_->LargestValueBytes();
    for (const size_t key_bytes : {256, 10}) {
      const std::string key = Key(random_() % 1000).append(key_bytes - 9, '+');
      const uint64_t claimed = store_->LargestValueBytes();
      if (claimed == 0) continue;
      ASSERT_OK(store_->Put(key, std::string(claimed, 'v'))) << claimed;
      ASSERT_OK(store_->Delete(key));
    }
    EXPECT_CODE(store_->Put("new", std::string(largest + largest / 64 + margin_bytes, 'v')),
                kResourceExhausted);
  }
};

TEST_F(RoomTest, AFreshPool) {
  Simulate(128);
  ExpectTight(512 * kKiB);
  Create(kMinPoolBytes + 8 * kMiB);
  EXPECT_EQ(store_->LargestValueBytes(), kMaxValueBytes);
  ASSERT_OK(store_->Put("some", std::string(3 * kMiB, 'v')));
  EXPECT_EQ(store_->LargestValueBytes(), kMaxValueBytes);
  ASSERT_OK(store_->Put("more", std::string(3 * kMiB, 'v')));
  EXPECT_LT(store_->LargestValueBytes(), store_->pool().free_bytes());
  EXPECT_LT(store_->LargestValueBytes(), kMaxValueBytes);
}

TEST_F(RoomTest, AFullPoolAndThenEverMoreHolesInIt) {
  for (const size_t value_bytes : {1000, 20'000}) {
    Simulate(128);
    const uint64_t end = FillUp(value_bytes);
    EXPECT_EQ(store_->LargestValueBytes(), 0);
    for (const uint64_t step : {37, 11, 5, 2}) {
      DeleteMany(0, end, step);
      ExpectTight();
    }
    EXPECT_GT(store_->LargestValueBytes(), 2 * kMiB);
  }
}

TEST_F(RoomTest, APoolThatRandomWritesKeepNearlyFull) {
  Simulate(112);
  StoreModel model;
  const WorkloadShape shape{.keys = 1000, .max_value_bytes = 100'000};
  for (int round = 1; round <= (kSanitized ? 150 : 600); ++round) {
    ASSERT_OK(RunRandomBatch(*store_, model, random_, shape));
    // Long keys make the tree deep, and each level adds to what is held back.
    if (round % 50 == 0) ExpectTight(3 * kMiB / 2);
    model.last_version = store_->pool().anchor(kv::kVersionAnchor);
  }
}

TEST_F(RoomTest, AReadOnlyPoolHasNone) {
  Simulate(64);
  ASSERT_GT(store_->LargestValueBytes(), 0);
  media_->FailFencesAfter(0);
  EXPECT_CODE(store_->Put("key", "v"), kUnavailable);
  EXPECT_EQ(store_->LargestValueBytes(), 0);
}

// Falling keys leave every node half full, and a long common prefix makes separators long.
TEST_F(RoomTest, AFootprintCoversTheIndexAtItsWorst) {
  for (const size_t key_bytes : {9, 52, 53, 190, 250, 340, 800, 1400, 4096}) {
    Create(kMinPoolBytes);
    OwnedBatch work;
    kv::Footprint footprint;
    const uint64_t when_empty = footprint.PoolBytes({});
    for (uint64_t number = 300'000 / (key_bytes + 50); number > 0; --number) {
      const Operation& put =
          work.Add(Operation::Kind::kPut, std::string(key_bytes - 9, 'p') + Key(number));
      footprint.Add(put.key, "");
    }
    work.RunOn(*store_);
    EXPECT_GE(footprint.PoolBytes({}) - when_empty, store_->pool().GetStatus().space.used_bytes)
        << key_bytes;
  }
}

}  // namespace
}  // namespace pangolin::test
