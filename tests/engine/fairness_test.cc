// Small requests are served while a large value is written or read.
#include <atomic>
#include <chrono>
#include <set>
#include <thread>

#include "engine/kv/schema.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

// Nothing can make two threads meet, so a test tries until they have. Were small requests held up,
// no number of tries would do.
constexpr int kMaxMeetings = 200;
constexpr size_t kLargeValueBytes = 4 * kMiB;

class FairnessTest : public testing::Test {
 protected:
  absl::Status PutExpiring(const std::string& value) {
    OwnedBatch work;
    work.Add(Operation::Kind::kPut, "large", value).ttl_millis = 1000;
    work.RunOn(*store_);
    return work.batch.results[0].status;
  }

  // A read of a key that expires asks for the time whenever it takes up its work.
  uint64_t Clock() {
    if (std::this_thread::get_id() == reader_ && on_read_) on_read_();
    return 1;
  }

  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  const std::thread::id reader_ = std::this_thread::get_id();
  std::function<void()> on_read_;
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({330}, 10, seed_));
  std::unique_ptr<Store> store_ = OpenStore(*media_, [this] { return Clock(); });
};

TEST_F(FairnessTest, SmallWritesPassALargePutAndKeepClearOfItsDraft) {
  const std::string large = RandomBytes(random_, kLargeValueBytes);
  bool passed = false;
  for (int tries = 0; tries < kMaxMeetings && !passed; ++tries) {
    // Deleting this puts a draft of its own on the list, above the large put's.
    ASSERT_OK(store_->Put("old", std::string(3 * kMiB, 'o')));
    std::atomic<uint64_t> large_version = 0;
    std::jthread writer([&] { large_version = Must(store_->Put("large", large)); });
    while (large_version == 0 && store_->pool().anchor(kv::kDraftsAnchor) == 0) {
      std::this_thread::yield();
    }
    EXPECT_TRUE(Must(store_->Delete("old")));
    const uint64_t small_version = Must(store_->Put("large", "small"));
    writer.join();
    passed = small_version < large_version;
    ASSERT_TRUE(Must(store_->Get("large")) == (passed ? large : "small"));
    ASSERT_OK(CheckNow(*store_));
    ASSERT_TRUE(Must(store_->Delete("large")));
    ASSERT_EQ(store_->pool().GetStatus().space.used_bytes, 0);
  }
  EXPECT_TRUE(passed);
}

TEST_F(FairnessTest, CommitsPassALargeGet) {
  const std::string large = RandomBytes(random_, kLargeValueBytes);
  ASSERT_OK(PutExpiring(large));
  const std::jthread writer([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) ASSERT_OK(store_->Put("small", "value"));
  });
  std::set<uint64_t> versions_seen;
  on_read_ = [&] {
    versions_seen.insert(store_->pool().anchor(kv::kVersionAnchor));
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  };
  for (int tries = 0; tries < kMaxMeetings && versions_seen.size() < 3; ++tries) {
    versions_seen.clear();
    ASSERT_TRUE(Must(store_->Get("large")) == large);
  }
  EXPECT_GE(versions_seen.size(), 3);
}

// Each run of the read asks for the time, and has the second key changed under it.
TEST_F(FairnessTest, ABusyKeyDoesNotHaveALargeValueBeforeItReadAgain) {
  ASSERT_OK(store_->Put("large", std::string(kLargeValueBytes, 'v')));
  ASSERT_OK(store_->Put("busy", ""));
  int runs = 0;
  on_read_ = [&] {
    if (++runs <= 6) std::jthread([&] { EXPECT_OK(store_->Put("busy", "")); }).join();
  };
  OwnedBatch both;
  both.batch.atomic = true;
  both.Add(Operation::Kind::kGet, "large");
  both.Add(Operation::Kind::kGet, "busy");
  both.RunOn(*store_);
  EXPECT_EQ(both.batch.results[0].value.size(), kLargeValueBytes);
  EXPECT_EQ(runs, 7);
}

TEST_F(FairnessTest, AValueThatIsReplacedBetweenSlicesIsNeverMixed) {
  const auto generation = [](int number) {
    return std::string(kLargeValueBytes, static_cast<char>('a' + number));
  };
  const auto is_whole = [](const std::string& value) {
    return value == std::string(kLargeValueBytes, value.at(0));
  };
  ASSERT_OK(PutExpiring(generation(0)));
  std::atomic<bool> done = false;
  const std::jthread writer([&] {
    for (int number = 1; number <= 8; ++number) EXPECT_OK(PutExpiring(generation(number)));
    done = true;
  });
  on_read_ = [] { std::this_thread::sleep_for(std::chrono::milliseconds(2)); };
  do {
    ASSERT_TRUE(is_whole(Must(store_->Get("large")).value_or("")));
    ScanCursor cursor;
    ASSERT_TRUE(is_whole(Must(store_->Scan(cursor, 1, kMiB)).at(0).value));
    OwnedBatch twice;
    twice.batch.atomic = true;
    twice.Add(Operation::Kind::kGet, "large");
    twice.Add(Operation::Kind::kGet, "large");
    twice.RunOn(*store_);
    ASSERT_OK(twice.batch.status);
    ASSERT_TRUE(is_whole(twice.batch.results[0].value));
    ASSERT_TRUE(twice.batch.results[0].value == twice.batch.results[1].value);
  } while (!done);
}

TEST_F(FairnessTest, SlicesNeitherRepeatNorChargeAgainTheOtherGetsOfATransaction) {
  const std::string large = RandomBytes(random_, kLargeValueBytes);
  const std::string medium = RandomBytes(random_, 500'000);
  ASSERT_OK(store_->Put("large", large));
  ASSERT_OK(store_->Put("medium", medium));
  for (const bool large_first : {true, false}) {
    OwnedBatch both;
    both.batch.atomic = true;
    both.Add(Operation::Kind::kGet, large_first ? "large" : "medium");
    both.Add(Operation::Kind::kGet, large_first ? "medium" : "large");
    uint64_t charged_bytes = 0;
    both.batch.may_read = [&](uint64_t bytes) {
      charged_bytes += bytes;
      return true;
    };
    both.RunOn(*store_);
    ASSERT_OK(both.batch.status);
    EXPECT_TRUE(both.batch.results[large_first ? 0 : 1].value == large);
    EXPECT_TRUE(both.batch.results[large_first ? 1 : 0].value == medium);
    EXPECT_EQ(charged_bytes, large.size() + medium.size());
  }
}

}  // namespace
}  // namespace pangolin::test
