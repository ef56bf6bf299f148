// How much fits into a pool, and what happens when it is full.
#include <absl/strings/str_format.h>

#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

class CapacityTest : public testing::Test {
 protected:
  // Sixteen bytes, in no order.
  static std::string Key(uint64_t number) {
    return absl::StrFormat("%016x", number * 0x9e3779b97f4a7c15);
  }

  // Puts keys from `first` on until the pool refuses one. Returns the next number.
  uint64_t Fill(size_t value_bytes, uint64_t first = 0) {
    const std::string value = RandomBytes(random_, value_bytes);
    for (uint64_t next = first;;) {
      OwnedBatch work;
      for (size_t i = 0; i <= 100'000 / value_bytes; ++i) {
        work.Add(Operation::Kind::kPut, Key(next++)).value = value;
      }
      work.RunOn(*store_);
      const absl::Status last = work.batch.results.back().status;
      if (last.ok()) continue;
      EXPECT_CODE(last, kResourceExhausted);
      return next;
    }
  }

  void DeleteAllBut(uint64_t end, uint64_t keep_one_in) {
    for (uint64_t next = 0; next < end;) {
      OwnedBatch work;
      for (; next < end && work.batch.operations.size() < 10'000; ++next) {
        if (next % keep_one_in != keep_one_in - 1) work.Add(Operation::Kind::kDelete, Key(next));
      }
      work.RunOn(*store_);
      for (const Result& result : work.batch.results) ASSERT_OK(result.status);
    }
  }

  [[nodiscard]] Space space() const { return store_->pool().GetStatus().space; }

  std::mt19937_64 random_{Seed()};
  const ScratchFolder folder_{"/dev/shm"};
  // Sanitizers are slow, and the smallest pool takes the same paths.
  const uint64_t pool_bytes_ = kSanitized ? kMinPoolBytes : 256 * kMiB;
  std::unique_ptr<Store> store_ =
      Must(Store::Open(Must(Pool::Create(folder_.File("pool"), pool_bytes_))));
};

TEST_F(CapacityTest, OnePoolIsFilledEmptiedAndRefilledAtEachSize) {
  std::vector<std::pair<size_t, double>> cases{{1000, 0.75}, {kMiB, 0.80}, {4096, 0.75}};
  if (!kSanitized) cases.insert(cases.end(), {{100, 0.50}, {kMiB, 0.80}, {100, 0.50}});
  for (const auto& [value_bytes, least] : cases) {
    const uint64_t end = Fill(value_bytes);
    const double share = static_cast<double>(store_->key_count() * (16 + value_bytes)) /
                         static_cast<double>(pool_bytes_);
    std::cout << value_bytes << " B values fill " << 100 * share << "% of the file\n";
    EXPECT_GE(share, least);
    ASSERT_NO_FATAL_FAILURE(DeleteAllBut(end, end + 1));
    EXPECT_EQ(space().used_bytes, 0);
  }
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(CapacityTest, AQuarterOfThePoolFitsAmongScatteredKeysAndAFailedPutLeaksNothing) {
  const uint64_t end = Fill(1000);
  const std::string old_value = Must(store_->Get(Key(1))).value_or("missing");
  const std::string large = RandomBytes(random_, pool_bytes_ / 4);
  const uint64_t used_bytes = space().used_bytes;
  for (const size_t size : {size_t{65'000}, size_t{70'000}, large.size()}) {
    EXPECT_CODE(store_->Put(Key(1), large.substr(0, size)), kResourceExhausted);
    EXPECT_EQ(Must(store_->Get(Key(1))), old_value);
    EXPECT_EQ(space().used_bytes, used_bytes);
  }
  EXPECT_OK(store_->Put(Key(1), std::string(1000, 'x')));
  EXPECT_OK(store_->Put(Key(3), "smaller"));

  // Every chunk is left half full.
  ASSERT_NO_FATAL_FAILURE(DeleteAllBut(end, 2));
  const uint64_t keys = store_->key_count();
  ASSERT_OK(store_->Put(std::string(kMaxKeyBytes, 'k'), large));
  EXPECT_TRUE(Must(store_->Get(std::string(kMaxKeyBytes, 'k'))) == large);

  // This one passes the first test of space, and fails only near its end.
  const uint64_t free_bytes = space().free_bytes;
  EXPECT_CODE(store_->Put("too much", large.substr(0, free_bytes - 100)), kResourceExhausted);
  EXPECT_EQ(space().free_bytes, free_bytes);

  Fill(20'000, end);
  EXPECT_TRUE(Must(store_->Delete(std::string(kMaxKeyBytes, 'k'))));
  EXPECT_GT(Must(CheckNow(*store_)).size(), keys);
}

TEST_F(CapacityTest, AnEmptiedPoolTakesTheTransactionThatItTookWhenNew) {
  const std::string value(32'000, 'v');
  const uint64_t count = pool_bytes_ / 8 * 3 / value.size();
  for (int round = 0; round < 2; ++round) {
    OwnedBatch work;
    work.batch.atomic = true;
    for (uint64_t i = 0; i < count; ++i) work.Add(Operation::Kind::kPut, Key(i)).value = value;
    work.RunOn(*store_);
    ASSERT_OK(work.batch.status);
    ASSERT_NO_FATAL_FAILURE(DeleteAllBut(count, count + 1));
  }
}

TEST(Overhead, StaysWithinItsBounds) {
  const auto share = [](uint64_t pool_bytes) {
    const PoolLayout layout = PoolLayout::ForSize(pool_bytes);
    const Geometry geometry =
        Must(Geometry::Make(layout.rows, layout.log_bytes, layout.zone_chunks));
    for (const uint32_t chunks : layout.zone_chunks) EXPECT_LE(chunks * kChunkBytes, 16 * kGiB);
    EXPECT_LT(pool_bytes - geometry.end(), kChunkBytes);
    return 1 - static_cast<double>(geometry.chunk_count() * kChunkBytes) /
                   static_cast<double>(pool_bytes);
  };
  EXPECT_LE(share(kGiB), 0.03);
  EXPECT_LE(share(16 * kGiB), 0.012);
  EXPECT_LE(share(16 * kGiB + 70'000), 0.012);
  EXPECT_LE(share(6 * 1024 * kGiB - 1), 0.012);
}

}  // namespace
}  // namespace pangolin::test
