// Pool::Grow on real files.
#include <sys/resource.h>
#include <sys/stat.h>

#include <atomic>
#include <filesystem>
#include <fstream>
#include <thread>

#include <absl/strings/str_cat.h>
#include <gmock/gmock.h>
#include <pangolin/transaction.h>

#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

using testing::HasSubstr;

// Lowers a limit of this process for a while.
class LoweredLimit {
 public:
  LoweredLimit(int resource, uint64_t value) : resource_(resource) {
    EXPECT_EQ(getrlimit(resource, &before_), 0);
    const rlimit lower = {value, before_.rlim_max};
    EXPECT_EQ(setrlimit(resource, &lower), 0);
  }
  LoweredLimit(const LoweredLimit&) = delete;
  LoweredLimit& operator=(const LoweredLimit&) = delete;
  ~LoweredLimit() { EXPECT_EQ(setrlimit(resource_, &before_), 0); }

 private:
  int resource_;
  rlimit before_ = {};
};

uint64_t AddressSpaceInUse() {
  uint64_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  return pages * kPageBytes;
}

class Growth : public testing::Test {
 protected:
  // An odd size, whose last bytes the next zone takes in.
  static constexpr uint64_t kFirstBytes = kMinPoolBytes + 12345;
  static constexpr uint64_t kSecondBytes = kFirstBytes + kMinGrowthBytes;

  void Reopen(const PoolOptions& options = {}) {
    pool_.reset();
    pool_ = Must(Pool::Open(path_, options));
  }

  absl::StatusOr<ObjectId> Add(uint64_t size_bytes) {
    Transaction transaction(*pool_);
    const absl::StatusOr<NewObject> object = transaction.Allocate(size_bytes, 1);
    if (!object.ok()) return object.status();
    std::string bytes = RandomBytes(random_, size_bytes);
    CopyTo(object->bytes.data(), AsBytes(bytes));
    if (absl::Status status = transaction.Commit(); !status.ok()) return status;
    objects_[static_cast<uint64_t>(object->id)] = {1, std::move(bytes)};
    return object->id;
  }

  // Quicker than filling them.
  void SetAsideFreeChunks() {
    while (EngineOf(*pool_).heap.ClaimExtent(1)) continue;
  }

  void ExpectWhole(uint64_t pool_bytes, uint32_t zones) {
    EXPECT_TRUE(Must(CheckNow(*pool_)).objects == objects_);
    const PoolStatus status = pool_->GetStatus();
    EXPECT_EQ(status.health, Health::kOk);
    EXPECT_EQ(status.space.pool_bytes, pool_bytes);
    EXPECT_EQ(status.zones, zones);
  }

  void ExpectRefused(uint64_t size_bytes, absl::StatusCode code, const std::string& cause) {
    const absl::Status status = pool_->Grow(size_bytes);
    EXPECT_EQ(status.code(), code) << status;
    EXPECT_THAT(status.message(), HasSubstr(cause));
    EXPECT_EQ(std::filesystem::file_size(path_), kFirstBytes);
    EXPECT_OK(Add(100));
  }

  std::mt19937_64 random_{Seed()};
  const ScratchFolder folder_{"/dev/shm"};
  const std::string path_ = folder_.File("pool");
  std::unique_ptr<Pool> pool_ = Must(Pool::Create(path_, kFirstBytes));
  std::map<uint64_t, RawObject> objects_;
};

TEST_F(Growth, GivesAFullPoolRoomThatIsThereAfterReopening) {
  for (const uint64_t size : {4'000'000, 60'000, 5000}) {
    while (Add(size).ok()) continue;
  }
  EXPECT_CODE(Add(1), kResourceExhausted);
  const uint64_t free_bytes = pool_->free_bytes();

  ASSERT_OK(pool_->Grow(kSecondBytes));
  EXPECT_GT(pool_->free_bytes() - free_bytes, kMinGrowthBytes / 100 * 98);
  EXPECT_EQ(std::filesystem::file_size(path_), kSecondBytes);
  for (const uint64_t size : {1, 5000, 4'000'000}) ASSERT_OK(Add(size));
  Reopen();
  ASSERT_OK(Add(5000));
  ExpectWhole(kSecondBytes, 2);
}

TEST_F(Growth, WorksOnADiskAndKeepsTheFilePrivate) {
  const ScratchFolder disk;
  const mode_t mask = umask(0);
  pool_ = Must(Pool::Create(disk.File("pool"), kFirstBytes));
  umask(mask);
  ASSERT_OK(Add(100));
  SetAsideFreeChunks();
  ASSERT_OK(pool_->Grow(kSecondBytes));
  ASSERT_OK(Add(100'000));
  ExpectWhole(kSecondBytes, 2);
  struct stat info = {};
  ASSERT_EQ(stat(disk.File("pool").c_str(), &info), 0);
  EXPECT_EQ(info.st_mode & ALLPERMS, 0600);
  EXPECT_GE(info.st_blocks * 512, kSecondBytes) << "a hole would fault once the disk is full";
}

TEST_F(Growth, RefusesBadSizesAndNamesOneThatWorks) {
  EXPECT_OK(pool_->Grow(kFirstBytes));
  for (const uint64_t size : {uint64_t{0}, kFirstBytes - 1, kFirstBytes + 1, kSecondBytes - 1}) {
    ExpectRefused(size, absl::StatusCode::kInvalidArgument,
                  absl::StrCat("least size is ", kSecondBytes));
  }
  ExpectRefused(UINT64_MAX, absl::StatusCode::kInvalidArgument, "at most 960 zones");
  ExpectWhole(kFirstBytes, 1);
}

TEST_F(Growth, RefusesADryRunAClosedPoolAndAFileCutShort) {
  Reopen({.dry_run = true});
  ExpectRefused(kSecondBytes, absl::StatusCode::kFailedPrecondition, "dry run");
  Reopen();
  std::filesystem::resize_file(path_, kFirstBytes - 1);
  EXPECT_THAT(pool_->Grow(kSecondBytes).message(), HasSubstr("truncated"));
  EXPECT_THAT(pool_->Close().message(), HasSubstr("truncated")) << "it would not open again";
  EXPECT_EQ(std::filesystem::file_size(path_), kFirstBytes - 1);
  std::filesystem::resize_file(path_, kFirstBytes);
  Reopen();
  ASSERT_OK(pool_->Close());
  EXPECT_CODE(pool_->Grow(kSecondBytes), kUnavailable);
}

TEST_F(Growth, AFullDiskLeavesThePoolAsItWas) {
  ExpectRefused(std::filesystem::space(folder_.path()).capacity + kGiB,
                absl::StatusCode::kResourceExhausted, "too full");
  {
    const LoweredLimit limit(RLIMIT_FSIZE, kSecondBytes - 1);
    ExpectRefused(kSecondBytes, absl::StatusCode::kResourceExhausted, "limit on a file's size");
  }
  ExpectWhole(kFirstBytes, 1);
  ASSERT_OK(pool_->Grow(kSecondBytes));
  ExpectWhole(kSecondBytes, 2);
}

TEST_F(Growth, NeedsAddressSpaceForTheNewSizeAndNoMore) {
  if (kSanitized) GTEST_SKIP() << "a sanitizer cannot live under such a limit";
  {
    const LoweredLimit limit(RLIMIT_AS, AddressSpaceInUse() + kSecondBytes / 2);
    ExpectRefused(kSecondBytes, absl::StatusCode::kResourceExhausted, "address space");
  }
  {
    const LoweredLimit limit(RLIMIT_AS, AddressSpaceInUse() + kSecondBytes + 8 * kMiB);
    ASSERT_OK(pool_->Grow(kSecondBytes));
  }
  ExpectWhole(kSecondBytes, 2);
}

TEST_F(Growth, AFileLongerThanItsPoolOpensAndGrowsWhateverItsTailHolds) {
  pool_.reset();
  std::ofstream(path_, std::ios::app | std::ios::binary) << RandomBytes(random_, 3 * kMiB);
  // The rest is a hole that the disk could not fill.
  const uint64_t length = std::filesystem::space(folder_.path()).capacity + kGiB;
  if (!kSanitized) std::filesystem::resize_file(path_, length);
  Reopen();
  ExpectWhole(kFirstBytes, 1);
  SetAsideFreeChunks();
  ASSERT_OK(pool_->Grow(kSecondBytes));
  ASSERT_OK(Add(1'000'000));
  EXPECT_EQ(ScrubAll(*pool_).repaired, 0);
  ExpectWhole(kSecondBytes, 2);
}

TEST_F(Growth, PointersStayValidAndAreStillRepaired) {
  const ObjectId id = Must(Add(3000));
  const std::string& expected = objects_.begin()->second.bytes;
  std::vector<Bytes> pointers = {Must(pool_->Get(id)).bytes};
  const auto poison = [&](ObjectId object) {
    ASSERT_OK(
        pool_->InjectFault(FaultKind::kMediaError, {Must(pool_->SiteOf(object)).offset, 1}, 1));
  };
  constexpr uint64_t kSteps = 4;  // the first and the last need a new mapping
  for (uint64_t step = 1; step <= kSteps; ++step) {
    poison(id);
    SetAsideFreeChunks();
    ASSERT_OK(pool_->Grow(kFirstBytes + step * kMinGrowthBytes));
    pointers.push_back(Must(pool_->Get(id)).bytes);
    for (const Bytes bytes : pointers) {
      poison(id);
      const char first = *reinterpret_cast<const volatile char*>(bytes.data());
      EXPECT_EQ(first, expected[0]);
      EXPECT_TRUE(AsText(bytes) == expected);
    }
  }
  const FaultCounts faults = pool_->GetStatus().faults;
  EXPECT_EQ(faults.media_errors, kSteps + 2 + 3 + 4 + 5);
  EXPECT_EQ(faults.checksum_errors, 0) << "a new mapping showed a bad page as zeros";

  const ObjectId large = Must(Add(100'000));
  const Bytes bytes = Must(pool_->Get(large)).bytes;
  poison(large);
  const std::string& in_new_zone = objects_.rbegin()->second.bytes;
  EXPECT_EQ(*reinterpret_cast<const volatile char*>(bytes.data()), in_new_zone[0]);
  EXPECT_TRUE(AsText(bytes) == in_new_zone);
  ExpectWhole(kFirstBytes + kSteps * kMinGrowthBytes, 1 + kSteps);
}

TEST_F(Growth, RunsBesideCommitsReadsRepairsScrubsAndItself) {
  constexpr uint64_t kSteps = 4;
  constexpr uint64_t kLastBytes = kFirstBytes + kSteps * kMinGrowthBytes;
  const ObjectId victim = Must(Add(3000));
  const std::string victim_bytes = objects_.begin()->second.bytes;
  Reopen({.scrub_interval = std::chrono::milliseconds(100)});
  SetAsideFreeChunks();

  std::atomic<bool> done = false;
  std::atomic<uint64_t> commits = 0;
  std::array<std::map<uint64_t, RawObject>, 2> written;
  std::vector<std::jthread> threads;
  threads.reserve(written.size() + 1);
  for (auto& own : written) {
    threads.emplace_back([&, seed = random_()] {
      std::mt19937_64 random(seed);
      for (; !done; ++commits) {
        Transaction transaction(*pool_);
        const std::string bytes = RandomBytes(random, 1 + random() % 50'000);
        const absl::StatusOr<NewObject> object = transaction.Allocate(bytes.size(), 2);
        if (absl::IsResourceExhausted(object.status())) continue;
        CopyTo(Must(object).bytes.data(), AsBytes(bytes));
        EXPECT_OK(transaction.Commit());
        EXPECT_TRUE(AsText(Must(pool_->Get(object->id)).bytes) == bytes);
        own[static_cast<uint64_t>(object->id)] = {2, bytes};
      }
    });
  }
  threads.emplace_back([&] {
    ReadBuffer buffer;
    while (!done) {
      EXPECT_OK(pool_->InjectFault(FaultKind::kMediaError, Must(pool_->SiteOf(victim)), 1));
      EXPECT_TRUE(AsText(Must(pool_->Read(victim, buffer)).bytes) == victim_bytes);
      const PoolStatus status = pool_->GetStatus();
      EXPECT_EQ(status.space.pool_bytes, kFirstBytes + (status.zones - 1) * kMinGrowthBytes);
      EXPECT_LT(status.space.metadata_bytes, 4 * kMiB);
    }
  });
  for (uint64_t step = 1; step <= kSteps; ++step) {
    const auto grow = [&] { EXPECT_OK(pool_->Grow(kFirstBytes + step * kMinGrowthBytes)); };
    const std::jthread rival(grow);
    grow();
    for (const uint64_t until = commits + 50; commits < until;) std::this_thread::yield();
  }
  done = true;
  threads.clear();

  for (auto& own : written) objects_.merge(own);
  EXPECT_GT(objects_.rbegin()->first, kFirstBytes);
  EXPECT_EQ(pool_->GetStatus().faults.unrepairable, 0);
  Reopen();
  ExpectWhole(kLastBytes, 1 + kSteps);
}

}  // namespace
}  // namespace pangolin::test
