// Counting and deleting ranges.
#include "tests/watch/watch_testing.h"

namespace pangolin::test {
namespace {

class Ranges : public WatchedStore {
 protected:
  absl::StatusOr<uint64_t> Count(const ScanOptions& bounds) {
    uint64_t count = 0;
    for (ScanCursor cursor{bounds}; !cursor.done;) {
      PGL_RETURN_IF_ERROR(store_->CountSome(cursor, count));
    }
    return count;
  }
  absl::StatusOr<uint64_t> Delete(const ScanOptions& bounds) {
    uint64_t count = 0;
    for (ScanCursor cursor{bounds}; !cursor.done;) {
      PGL_RETURN_IF_ERROR(store_->DeleteSome(cursor, count));
    }
    return count;
  }
};

TEST_F(Ranges, AreThoseOfAScan) {
  Open(0);
  std::mt19937_64 random(Seed());
  const auto bound = [&] { return RandomBytes(random, random() % 2); };
  for (int round = 0; round < 12; ++round) {
    OwnedBatch work;
    for (int i = 0; i < 1500; ++i) {
      work.Add(Kind::kPut, RandomBytes(random, 3), "v").ttl_millis = random() % 3 * 10;
    }
    work.RunOn(*store_);
    now_ += 10;
    const ScanOptions bounds{bound(), bound(), random() % 3 == 0 ? bound() : ""};
    RawStore expected = Must(ReadAll(*store_));
    const RawStore within = Must(ReadAll(*store_, bounds));
    EXPECT_EQ(Must(Count({})), expected.size());
    EXPECT_EQ(Must(Count(bounds)), within.size());
    EXPECT_EQ(Must(Delete(bounds)), within.size());
    for (const auto& [key, entry] : within) expected.erase(key);
    ASSERT_TRUE(Must(ReadAll(*store_)) == expected);
  }
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(Ranges, AreDeletedInSlicesOnAFullPool) {
  Open(kBandBytes);
  OwnedBatch work;
  for (int i = 0; i < 3000; ++i) work.Add(Kind::kPut, absl::StrCat(std::string(1000, 'k'), i), "v");
  work.RunOn(*store_);
  const uint64_t others = FillPool();
  ScanCursor cursor{{.prefix = "k"}};
  uint64_t deleted = 0;
  EXPECT_CODE(store_->DeleteSome(cursor, deleted, [] { return true; }), kCancelled);
  ASSERT_OK(store_->DeleteSome(cursor, deleted));
  EXPECT_EQ(deleted, 1024);
  EXPECT_EQ(Must(Delete({})), 3000 - 1024 + others);
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(Ranges, TakeInKeysWhoseValuesAreLost) {
  Open(0);
  Put("lost", std::string(1000, 'v'));
  Put("sound", "1");
  const FaultSite site = Must(store_->InjectFault({.target = "lost"}));
  std::mt19937_64 random(Seed());
  HarmPage(*media_,
           EngineOf(store_->pool()).volume.geometry.ParityOf(RoundDown(site.offset, kPageBytes)),
           Harm::kRandomBytes, random);
  EXPECT_CODE(store_->Get("lost"), kDataLoss);
  EXPECT_EQ(Must(Count({})), 2);
  EXPECT_EQ(Must(Delete({})), 2);
  EXPECT_EQ(store_->key_count(), 0);
}

}  // namespace
}  // namespace pangolin::test
