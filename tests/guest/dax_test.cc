// The media layer against real DAX, and errors as the kernel really delivers them.
#include <unistd.h>

#include <cstdlib>
#include <thread>
#include <vector>

#include <gmock/gmock.h>

#include "engine/media/file/descriptor.h"
#include "tests/guest/real_poison.h"
#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

constexpr uint64_t kFilledBytes = 8 * kMiB;
constexpr uint64_t kHugePageBytes = 2 * kMiB;
// In the middle of a huge page, so that a wrong rounding shows.
constexpr uint64_t kVictim = kHugePageBytes + 5 * kPageBytes;

class GuestTest : public testing::Test {
 protected:
  static std::string Variable(const char* name) {
    const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets it
    if (text == nullptr || !CheckInGuest().ok()) throw std::runtime_error("use tests/guest/run");
    return text;
  }

  void Reopen(PoolFile::Access access = PoolFile::Access::kReadWrite) {
    file_.reset();
    file_ = Must(PoolFile::Open(path_, access));
  }

  void Fill() {
    ASSERT_TRUE(media().Stream(0, AsBytes(model_)));
    ASSERT_OK(media().FenceAll());
  }

  // Clears a page and writes it again, as a repair does.
  void Restore(uint64_t page) {
    ASSERT_OK(media().ClearPage(page));
    ASSERT_TRUE(media().Stream(page, AsBytes(model_).subspan(page, kPageBytes)));
    ASSERT_OK(media().FenceAll());
  }

  bool Intact() { return ReadText(media(), 0, kFilledBytes) == model_; }
  Media& media() { return file_->media(); }

  std::mt19937_64 random_{Seed()};
  const std::string model_ = RandomBytes(random_, kFilledBytes);
  std::string path_;
  std::unique_ptr<PoolFile> file_;
};

// QEMU's firmware cannot clear a bad block, and ext4 goes read-only if it takes a freed one for an
// extent tree. So whatever makes a tree comes before the first bad block, starting with this test.
using DaxFullDiskTest = GuestTest;

TEST_F(DaxFullDiskTest, IsNotAMediaError) {
  path_ = Variable("PANGOLIN_TEST_DAX_FOLDER") + "/sparse";
  file_ = CreatePoolFile(path_, kFilledBytes);
  Fill();
  file_.reset();
  std::filesystem::resize_file(path_, 2 * kFilledBytes);
  Reopen();
  const std::string ballast = path_ + ".ballast";
  const Descriptor fd(open(ballast.c_str(), O_RDWR | O_CREAT, 0600));
  ASSERT_EQ(posix_fallocate(fd.get(), 0, 2 * kGiB), ENOSPC);

  // The file system may keep a few blocks back from one large request.
  uint64_t page = kFilledBytes;
  while (page < media().size() && media().Write(page, AsBytes("x"))) page += kPageBytes;
  ASSERT_LT(page, media().size());
  EXPECT_CODE(media().ClearPage(page), kResourceExhausted);
  EXPECT_CODE(file_->Allocate(media().size()), kResourceExhausted);
  EXPECT_TRUE(Intact());

  ASSERT_EQ(ftruncate(fd.get(), 0), 0);
  sync();
  EXPECT_OK(file_->Allocate(media().size()));
  EXPECT_TRUE(media().Write(page, AsBytes("x")));
}

class DaxFileTest : public GuestTest {
 protected:
  // A file for each test, in more pieces than an inode can list without a tree.
  static void SetUpTestSuite() {
    const testing::TestSuite& suite = *testing::UnitTest::GetInstance()->current_test_suite();
    for (int i = 0; i < suite.total_test_count(); ++i) {
      const auto file = CreatePoolFile(PathFor(*suite.GetTestInfo(i)), kFilledBytes);
      for (uint64_t piece = 1; piece <= 4; ++piece) {
        ASSERT_OK(file->media().ClearPage(3 * kHugePageBytes + 2 * piece * kPageBytes));
      }
    }
  }

  static std::string PathFor(const testing::TestInfo& test) {
    return Variable("PANGOLIN_TEST_DAX_FOLDER") + "/" + test.name();
  }

  void SetUp() override {
    path_ = PathFor(*testing::UnitTest::GetInstance()->current_test_info());
    Reopen();
    Fill();
  }
};

TEST_F(DaxFileTest, IsPersistentMemoryWithAnEmptyList) {
  EXPECT_FALSE(PoolFile::IsDaxDevice(path_));
  EXPECT_EQ(media().durability(), Durability::kPmem);
  EXPECT_THAT(Must(media().ListBadPages()), IsEmpty());
  Reopen(PoolFile::Access::kDryRun);
  EXPECT_EQ(media().durability(), Durability::kPmem);
  EXPECT_TRUE(Intact());
}

TEST_F(DaxFileTest, AListedPageFaultsUntilItIsCleared) {
  ASSERT_OK(ListAsBadBlock(path_, kVictim));
  Reopen();
  ASSERT_OK(file_->Allocate(media().size()));
  EXPECT_THAT(Must(media().ListBadPages()), ElementsAre(kVictim));
  EXPECT_TRUE(media().IsBad(kVictim));
  EXPECT_FALSE(media().IsBad(kVictim - kPageBytes));
  EXPECT_FALSE(media().IsBad(kVictim + kPageBytes));
  EXPECT_FALSE(media().Write(kVictim, AsBytes("x")));
  EXPECT_FALSE(media().Stream(kVictim, AsBytes(model_).first(kPageBytes)));
  Page out;
  EXPECT_FALSE(media().XorPages(std::array{uint64_t{0}, kVictim, kPageBytes}, out));
  media().Prefault({0, kFilledBytes});
  EXPECT_OK(Persist(media(), {kVictim - kPageBytes, 3 * kPageBytes}));

  Restore(kVictim);
  EXPECT_THAT(Must(media().ListBadPages()), IsEmpty());
  Reopen();
  EXPECT_TRUE(Intact());
}

TEST_F(DaxFileTest, AListedPageThatIsStillMappedCanBeCleared) {
  ASSERT_OK(ListAsBadBlock(path_, kVictim));
  EXPECT_THAT(Must(media().ListBadPages()), ElementsAre(kVictim));
  Restore(kVictim);
  EXPECT_THAT(Must(media().ListBadPages()), IsEmpty());
  EXPECT_TRUE(Intact());
}

TEST_F(DaxFileTest, ListsAndClearsPagesInManyExtentsOnManyThreads) {
  std::vector<uint64_t> pages = {0, kVictim, kVictim + kPageBytes, kFilledBytes - kPageBytes};
  // Each round leaves the file in more pieces, and may be handed the blocks of the one before.
  for (int round = 0; round < 4; ++round) {
    for (const uint64_t page : pages) ASSERT_OK(ListAsBadBlock(path_, page));
    Reopen();
    // One listing may leave out the neighbours of a listed block; see Media::ListBadPages.
    std::vector<uint64_t> cleared;
    while (cleared.size() < pages.size()) {
      const std::vector<uint64_t> listed = Must(media().ListBadPages());
      ASSERT_FALSE(listed.empty());
      std::vector<std::jthread> threads;
      for (const uint64_t page : listed) {
        cleared.push_back(page);
        threads.emplace_back([this, page] {
          EXPECT_TRUE(media().IsBad(page));
          Restore(page);
        });
      }
    }
    ASSERT_THAT(cleared, testing::UnorderedElementsAreArray(pages));
    ASSERT_THAT(Must(media().ListBadPages()), IsEmpty());
    ASSERT_TRUE(Intact());
    sync();
  }
}

TEST_F(DaxFileTest, ADryRunClearsAListedPageOnlyInDram) {
  ASSERT_OK(ListAsBadBlock(path_, kVictim));
  Reopen(PoolFile::Access::kDryRun);
  EXPECT_THAT(Must(media().ListBadPages()), ElementsAre(kVictim));
  EXPECT_TRUE(media().IsBad(kVictim));
  Restore(kVictim);
  EXPECT_THAT(Must(media().ListBadPages()), IsEmpty());
  EXPECT_TRUE(Intact());
  Reopen();
  EXPECT_TRUE(media().IsBad(kVictim));
}

TEST_F(DaxFileTest, AMachineCheckNamesItsPage) {
  ASSERT_OK(RaiseMachineCheck(path_, kVictim));
  EXPECT_THAT(media().TakeSignalledPages(), ElementsAre(kVictim));
  Restore(kVictim);
  EXPECT_TRUE(Intact());
}

class DaxDeviceTest : public GuestTest {
 protected:
  void SetUp() override {
    path_ = Variable("PANGOLIN_TEST_DAX_DEVICE");
    Reopen();
    Fill();
  }
};

TEST_F(DaxDeviceTest, IsPersistentMemoryThatCanBeLockedButNotCreated) {
  EXPECT_TRUE(PoolFile::IsDaxDevice(path_));
  EXPECT_EQ(media().durability(), Durability::kPmem);
  EXPECT_GT(media().size(), 900 * kMiB);
  EXPECT_FALSE(media().IsBad(media().size() - kPageBytes));
  EXPECT_OK(file_->Allocate(media().size()));
  EXPECT_THAT(Must(media().ListBadPages()), IsEmpty());
  EXPECT_CODE(PoolFile::Open(path_, PoolFile::Access::kReadWrite), kFailedPrecondition);
  EXPECT_CODE(PoolFile::CreateUnnamed(path_, kMiB), kAlreadyExists);
  Reopen(PoolFile::Access::kDryRun);
  EXPECT_EQ(media().durability(), Durability::kPmem);
  EXPECT_TRUE(Intact());
}

TEST_F(DaxDeviceTest, EmulatedNvdimmsCountNoUnsafeShutdowns) {
  EXPECT_CODE(media().UnsafeShutdownCount(), kUnimplemented);
}

TEST_F(DaxDeviceTest, AMachineCheckNamesOnlyTheStartOfItsHugePage) {
  ASSERT_OK(RaiseMachineCheck(path_, kVictim));
  EXPECT_THAT(media().TakeSignalledPages(), ElementsAre(kHugePageBytes));
  Restore(kVictim);
  EXPECT_TRUE(Intact());
}

}  // namespace
}  // namespace pangolin::test
