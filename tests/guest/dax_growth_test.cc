// Growth on real DAX. It leaves no bad block, so it can come before the tests that do.
#include <fcntl.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>

#include <gmock/gmock.h>
#include <pangolin/transaction.h>

#include "engine/media/file/descriptor.h"
#include "tests/guest/real_poison.h"
#include "tests/support/small_pool.h"

namespace pangolin::test {
namespace {

class DaxGrowthTest : public testing::Test {
 protected:
  static constexpr uint64_t kGrownBytes = kMinPoolBytes + kMinGrowthBytes + 12345;

  void SetUp() override { ASSERT_OK(CheckInGuest()); }

  static std::string PathIn(const char* variable) {
    const char* text = std::getenv(variable);  // NOLINT(concurrency-mt-unsafe): nothing sets it
    if (text == nullptr) throw std::runtime_error("use tests/guest/run");
    return text;
  }

  ObjectId AddObject() {
    Transaction transaction(*pool_);
    const NewObject object = Must(transaction.Allocate(bytes_.size(), 1));
    CopyTo(object.bytes.data(), AsBytes(bytes_));
    EXPECT_OK(transaction.Commit());
    return object.id;
  }

  void GrowAndUseTheNewZone() {
    const Bytes early = Must(pool_->Get(AddObject())).bytes;
    while (EngineOf(*pool_).heap.ClaimExtent(1)) continue;
    ASSERT_OK(pool_->Grow(kGrownBytes));
    const ObjectId late = AddObject();
    EXPECT_GT(static_cast<uint64_t>(late), kMinPoolBytes);
    ASSERT_OK(pool_->InjectFault(FaultKind::kMediaError, {Must(pool_->SiteOf(late)).offset, 1}, 1));
    EXPECT_TRUE(AsText(Must(pool_->Get(late)).bytes) == bytes_);
    EXPECT_TRUE(AsText(early) == bytes_);
    EXPECT_EQ(pool_->GetStatus().durability, Durability::kPmem);
  }

  void ExpectWholeOnceReopened(const std::string& path) {
    pool_.reset();
    pool_ = Must(Pool::Open(path));
    EXPECT_EQ(pool_->GetStatus().space.pool_bytes, kGrownBytes);
    EXPECT_EQ(Must(CheckNow(*pool_)).objects.size(), 2);
  }

  std::mt19937_64 random_{Seed()};
  const std::string bytes_ = RandomBytes(random_, 100'000);
  std::unique_ptr<Pool> pool_;
};

// The kernel's flags for each mapping of a file in `folder`.
std::vector<std::string> MappingFlags(const std::string& folder) {
  std::vector<std::string> flags;
  std::ifstream maps("/proc/self/smaps");
  bool ours = false;
  for (std::string line; std::getline(maps, line);) {
    ours |= line.find(folder) != std::string::npos;
    if (line.starts_with("VmFlags:") && std::exchange(ours, false)) flags.push_back(line);
  }
  return flags;
}

TEST_F(DaxGrowthTest, AFileGrowsUnderMapSyncOnceTheDiskHasRoom) {
  const ScratchFolder folder(PathIn("PANGOLIN_TEST_DAX_FOLDER"));
  const std::string path = folder.File("pool");
  pool_ = Must(Pool::Create(path, kMinPoolBytes));
  {
    const Descriptor ballast(open(folder.File("ballast").c_str(), O_RDWR | O_CREAT, 0600));
    const uint64_t free_bytes = std::filesystem::space(folder.path()).available;
    ASSERT_EQ(posix_fallocate(ballast.get(), 0, free_bytes - kMinGrowthBytes / 2), 0);
    EXPECT_CODE(pool_->Grow(kGrownBytes), kResourceExhausted);
    EXPECT_EQ(std::filesystem::file_size(path), kMinPoolBytes);
    ASSERT_EQ(ftruncate(ballast.get(), 0), 0);
    sync();
  }
  ASSERT_NO_FATAL_FAILURE(GrowAndUseTheNewZone());
  const std::vector<std::string> flags = MappingFlags(folder.path());
  EXPECT_GE(flags.size(), 4);
  EXPECT_THAT(flags, testing::Each(testing::HasSubstr(" sf")));
  ExpectWholeOnceReopened(path);
  pool_.reset();
}

TEST_F(DaxGrowthTest, APoolGrowsOverWhatADeviceHeldAndUpToItsEnd) {
  const std::string path = PathIn("PANGOLIN_TEST_DAX_DEVICE");
  uint64_t device_bytes = 0;
  {
    const auto device = Must(PoolFile::Open(path, PoolFile::Access::kReadWrite));
    device_bytes = device->media().size();
    ASSERT_TRUE(device->media().Write(0, AsBytes(std::string(kMinPoolBytes, '\0'))));
    ASSERT_TRUE(device->media().Write(kMinPoolBytes, AsBytes(RandomBytes(random_, 2 * kMiB))));
  }
  pool_ = Must(Pool::Create(path, kMinPoolBytes));
  EXPECT_CODE(pool_->Grow(device_bytes + 1), kResourceExhausted);
  ASSERT_NO_FATAL_FAILURE(GrowAndUseTheNewZone());
  ExpectWholeOnceReopened(path);
  EXPECT_OK(pool_->Grow(device_bytes));
  EXPECT_OK(CheckNow(*pool_));
}

TEST_F(DaxGrowthTest, APoolOfNoStatedSizeTakesAllOfADevice) {
  const std::string path = PathIn("PANGOLIN_TEST_DAX_DEVICE");
  const auto erase = [&] {
    const auto device = Must(PoolFile::Open(path, PoolFile::Access::kReadWrite));
    EXPECT_TRUE(device->media().Write(0, AsBytes(std::string(kMinPoolBytes, '\0'))));
    return device->media().size();
  };
  const uint64_t device_bytes = erase();
  pool_ = Must(Pool::Impl::CreateUnpublished(path, 0, {}, {}));
  EXPECT_EQ(pool_->GetStatus().space.pool_bytes, device_bytes);
  pool_.reset();

  erase();
  pool_ = Must(Pool::Create(path, 0));
  const ObjectId id = AddObject();
  pool_.reset();
  EXPECT_CODE(Pool::Create(path, 0), kAlreadyExists);
  pool_ = Must(Pool::Open(path));
  EXPECT_EQ(pool_->GetStatus().space.pool_bytes, device_bytes);
  EXPECT_EQ(pool_->GetStatus().file_system_warning, "");
  EXPECT_TRUE(AsText(Must(pool_->Get(id)).bytes) == bytes_);
  EXPECT_CODE(Pool::Create(PathIn("PANGOLIN_TEST_DAX_FOLDER") + "/pool", 0), kInvalidArgument);
}

}  // namespace
}  // namespace pangolin::test
