// What a scrub leaves in the page cache of a real file.
#include <pangolin/transaction.h>

#include "tests/support/small_pool.h"

namespace pangolin::test {
namespace {

class ReadAheadTest : public testing::Test {
 protected:
  static constexpr uint64_t kObjectBytes = 100'000;
  static constexpr uint64_t kObjects = 200;

  void SetUp() override {
    const auto pool = Must(Pool::Create(path_, kMinPoolBytes));
    Transaction transaction(*pool);
    while (ids_.size() < kObjects) {
      ids_.push_back(Must(transaction.Allocate(kObjectBytes, 1)).id);
      ASSERT_OK(transaction.Commit());
    }
  }

  // Returns whether no page of the objects is cached, which a file system in memory cannot do.
  bool OpenCold(uint64_t memory_bytes) {
    pool_ = Must(Pool::Open(path_, {.memory_bytes = memory_bytes}));
    PageCache* cache = EngineOf(*pool_).volume.media.page_cache();
    if (cache == nullptr) return false;
    cache->Drop(std::array{Range{0, kMinPoolBytes}});
    return CachedObjects() == 0;
  }

  [[nodiscard]] bool IsCached(ObjectId id) const {
    const Range middle{static_cast<uint64_t>(id) + kObjectBytes / 2, 1};
    return EngineOf(*pool_).volume.media.page_cache()->ListUncached(middle).empty();
  }
  [[nodiscard]] size_t CachedObjects() const {
    return std::ranges::count_if(ids_, [&](ObjectId id) { return IsCached(id); });
  }

  const ScratchFolder folder_;
  const std::string path_ = folder_.File("pool");
  std::vector<ObjectId> ids_;
  std::unique_ptr<Pool> pool_;
};

TEST_F(ReadAheadTest, AScrubOfMoreThanFitsInMemoryLeavesTheCacheAsItWas) {
  if (!OpenCold(kObjects * kObjectBytes)) GTEST_SKIP() << path_ << " is not on a disk";
  ReadBuffer buffer;
  ASSERT_OK(pool_->Read(ids_[kObjects / 2], buffer));
  const size_t before = CachedObjects();
  EXPECT_EQ(ScrubAll(*pool_).unrepairable, 0);
  EXPECT_TRUE(IsCached(ids_[kObjects / 2]));
  EXPECT_LE(CachedObjects(), before + kObjects / 20);  // eviction is only a hint
}

TEST_F(ReadAheadTest, AScrubOfWhatFitsKeepsItCached) {
  if (!OpenCold(kGiB)) GTEST_SKIP() << path_ << " is not on a disk";
  EXPECT_EQ(ScrubAll(*pool_).unrepairable, 0);
  EXPECT_GT(CachedObjects(), kObjects / 2);
}

}  // namespace
}  // namespace pangolin::test
