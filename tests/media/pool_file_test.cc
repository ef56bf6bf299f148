#include "engine/media/file/pool_file.h"

#include <sys/mman.h>
#include <sys/resource.h>

#include <filesystem>

#include <gmock/gmock.h>

#include "engine/media/file/block_map.h"
#include "engine/media/file/unnamed_file.h"
#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

using testing::HasSubstr;

constexpr auto kReadWrite = PoolFile::Access::kReadWrite;
constexpr auto kDryRun = PoolFile::Access::kDryRun;

class PoolFileTest : public testing::Test {
 protected:
  [[nodiscard]] ptrdiff_t CountFiles() const {
    return std::distance(std::filesystem::directory_iterator(folder_.path()), {});
  }

  [[nodiscard]] uint64_t AllocatedBytes() const {
    struct stat info = {};
    EXPECT_EQ(stat(path_.c_str(), &info), 0);
    return info.st_blocks * 512;
  }

  ScratchFolder folder_;
  const std::string path_ = folder_.File("pool");
};

TEST_F(PoolFileTest, AFileHasNoNameUntilItIsPublished) {
  constexpr uint64_t kOddBytes = kMiB + 123;
  auto file = Must(PoolFile::CreateUnnamed(path_, kOddBytes));
  ASSERT_TRUE(file->media().Write(kOddBytes - 4, AsBytes("tail")));
  ASSERT_OK(Persist(file->media(), {kOddBytes - 4, 4}));
  EXPECT_FALSE(std::filesystem::exists(path_));

  ASSERT_OK(file->Publish());
  EXPECT_CODE(file->Publish(), kFailedPrecondition);
  EXPECT_EQ(CountFiles(), 1);
  EXPECT_GE(AllocatedBytes(), kOddBytes);
  EXPECT_EQ(std::filesystem::status(path_).permissions(), std::filesystem::perms{0600});
  EXPECT_TRUE(ContentsOfFile(path_) == std::string(kOddBytes - 4, '\0') + "tail");
  file.reset();
  EXPECT_EQ(ReadText(Must(PoolFile::Open(path_, kReadWrite))->media(), kOddBytes - 4, 4), "tail");
}

TEST_F(PoolFileTest, AnAbandonedCreateLeavesNothing) {
  ASSERT_OK(PoolFile::CreateUnnamed(path_, kMiB));
  EXPECT_EQ(CountFiles(), 0);
}

TEST_F(PoolFileTest, NeverReplacesAFile) {
  const auto late = Must(PoolFile::CreateUnnamed(path_, kMiB));
  std::ofstream(path_) << "theirs";
  EXPECT_CODE(late->Publish(), kAlreadyExists);
  EXPECT_CODE(PoolFile::CreateUnnamed(path_, kMiB), kAlreadyExists);
  EXPECT_EQ(ContentsOfFile(path_), "theirs");
}

TEST_F(PoolFileTest, ATemporaryNameGoesWhetherPublishedOrRefused) {
  {
    UnnamedFile winner(path_);
    UnnamedFile loser(path_);
    const Descriptor winner_fd = Must(winner.CreateUnderTemporaryName());
    const Descriptor loser_fd = Must(loser.CreateUnderTemporaryName());
    ASSERT_EQ(write(winner_fd.get(), "first", 5), 5);
    ASSERT_OK(winner.Publish(winner_fd));
    EXPECT_CODE(loser.Publish(loser_fd), kAlreadyExists);
  }
  EXPECT_EQ(CountFiles(), 1);
  EXPECT_EQ(ContentsOfFile(path_), "first");
}

TEST_F(PoolFileTest, RefusesMoreThanTheDiskHolds) {
  const uint64_t too_much = std::filesystem::space(folder_.path()).capacity + kGiB;
  const absl::Status status = PoolFile::CreateUnnamed(path_, too_much).status();
  EXPECT_CODE(status, kResourceExhausted);
  EXPECT_THAT(status.message(), testing::AllOf(HasSubstr("too full"), HasSubstr(path_)));
  EXPECT_EQ(CountFiles(), 0);
}

TEST_F(PoolFileTest, RefusesMoreThanTheLimitOnFileSize) {
  rlimit before = {};
  ASSERT_EQ(getrlimit(RLIMIT_FSIZE, &before), 0);
  const rlimit lower = {kMiB, before.rlim_max};
  ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &lower), 0);
  const absl::Status status = PoolFile::CreateUnnamed(path_, 2 * kMiB).status();
  ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &before), 0);
  EXPECT_CODE(status, kResourceExhausted);
}

TEST_F(PoolFileTest, TakesWritesPastALimitOnFileSizeThatIsSetOnceItIsOpen) {
  const auto file = Must(PoolFile::CreateUnnamed(path_, 2 * kMiB));
  Media& media = file->media();
  rlimit before = {};
  ASSERT_EQ(getrlimit(RLIMIT_FSIZE, &before), 0);
  const rlimit lower = {kMiB, before.rlim_max};
  ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &lower), 0);
  const bool written = media.Stream(kMiB, AsBytes("log ")) &&
                       media.Write(kMiB + 4, AsBytes("home")) && media.FenceAll().ok();
  ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &before), 0);
  std::array<std::byte, 8> found{};
  ASSERT_TRUE(written && media.Read(kMiB, found));
  EXPECT_EQ(AsText(found), "log home");
}

TEST_F(PoolFileTest, RefusesWhatCannotHoldAPool) {
  EXPECT_CODE(PoolFile::Open(path_, kReadWrite), kNotFound);
  EXPECT_CODE(PoolFile::CreateUnnamed(folder_.File("missing/pool"), kMiB), kNotFound);
  EXPECT_CODE(PoolFile::Open(folder_.path(), kReadWrite), kFailedPrecondition);
  ASSERT_EQ(mkfifo(path_.c_str(), 0600), 0);
  EXPECT_CODE(PoolFile::Open(path_, kDryRun), kFailedPrecondition);
  EXPECT_FALSE(PoolFile::IsDaxDevice(path_));
}

TEST_F(PoolFileTest, AnEmptyFileGivesEmptyMedia) {
  std::ofstream(path_).close();
  for (const auto access : {kReadWrite, kDryRun}) {
    const auto file = Must(PoolFile::Open(path_, access));
    EXPECT_EQ(file->media().size(), 0);
    EXPECT_OK(file->Allocate(file->media().size()));
    EXPECT_OK(file->media().FenceAll());
  }
}

TEST_F(PoolFileTest, AWriterExcludesEverybodyAndDryRunsOnlyWriters) {
  auto writer = CreatePoolFile(path_, kMiB);
  EXPECT_THAT(PoolFile::Open(path_, kReadWrite).status().message(), HasSubstr("in use"));
  EXPECT_CODE(PoolFile::Open(path_, kDryRun), kFailedPrecondition);
  writer.reset();

  const auto reader = Must(PoolFile::Open(path_, kDryRun));
  EXPECT_OK(PoolFile::Open(path_, kDryRun));
  EXPECT_CODE(PoolFile::Open(path_, kReadWrite), kFailedPrecondition);
}

TEST_F(PoolFileTest, OnlyAllocateFillsHoles) {
  std::ofstream(path_) << "head";
  std::filesystem::resize_file(path_, 4 * kMiB);
  EXPECT_OK(Must(PoolFile::Open(path_, kDryRun))->Allocate(4 * kMiB));
  const auto file = Must(PoolFile::Open(path_, kReadWrite));
  EXPECT_LT(AllocatedBytes(), 4 * kMiB);
  ASSERT_OK(file->Allocate(file->media().size()));
  EXPECT_GE(AllocatedBytes(), 4 * kMiB);
  EXPECT_EQ(ReadText(file->media(), 0, 4), "head");
}

TEST_F(PoolFileTest, AllocateFindsEachOfManyHoles) {
  constexpr uint64_t kPages = 1200;
  {
    std::ofstream sparse(path_);
    for (uint64_t page = 1; page < kPages; page += 2) sparse.seekp(page * kPageBytes) << "data";
  }
  const auto file = Must(PoolFile::Open(path_, kReadWrite));
  const Descriptor fd = OpenDescriptor(path_, O_RDONLY);
  const Range all = {0, file->media().size()};
  if (const auto map = MapBlocks(fd, all)) {
    EXPECT_EQ(map->holes.size(), kPages / 2);
  }
  ASSERT_OK(file->Allocate(all.length));
  EXPECT_THAT(MapBlocks(fd, all).value_or(BlockMap()).holes, testing::IsEmpty());
  EXPECT_GE(AllocatedBytes(), kPages * kPageBytes);
  EXPECT_EQ(std::filesystem::file_size(path_), all.length);
  EXPECT_EQ(ReadText(file->media(), all.length - 4, 4), "data");
}

TEST_F(PoolFileTest, GrowsOverBlocksThatACrashLeftPastTheEnd) {
  const auto file = CreatePoolFile(path_, kMiB);
  ASSERT_EQ(fallocate(OpenDescriptor(path_, O_RDWR).get(), FALLOC_FL_KEEP_SIZE, kMiB, 2 * kMiB), 0);
  ASSERT_OK(file->media().Extend({kMiB, kMiB}));
  EXPECT_EQ(std::filesystem::file_size(path_), 2 * kMiB);
}

TEST_F(PoolFileTest, ADryRunNeverChangesTheFile) {
  const std::string before(2 * kPageBytes + 10, 'a');
  std::ofstream(path_) << before;
  const auto file = Must(PoolFile::Open(path_, kDryRun));
  Media& media = file->media();
  ASSERT_TRUE(media.Stream(2 * kPageBytes - 1, AsBytes("bb")));
  ASSERT_OK(media.PoisonPage(0));
  ASSERT_OK(media.ClearPage(0));
  ASSERT_OK(media.FenceAll());
  EXPECT_EQ(ReadText(media, 2 * kPageBytes - 2, 4), "abba");
  EXPECT_TRUE(ContentsOfFile(path_) == before);
}

TEST_F(PoolFileTest, TruncationIsNotAMediaError) {
  for (const auto access : {kReadWrite, kDryRun}) {
    std::ofstream(path_) << std::string(4 * kPageBytes, 'a');
    const auto file = Must(PoolFile::Open(path_, access));
    std::filesystem::resize_file(path_, kPageBytes);
    EXPECT_FALSE(file->media().IsBad(0));
    EXPECT_TRUE(file->media().IsBad(kPageBytes));
    EXPECT_FALSE(file->media().Write(kPageBytes, AsBytes("x")));
    EXPECT_CODE(file->media().ClearPage(kPageBytes), kOutOfRange);
    EXPECT_EQ(std::filesystem::file_size(path_), kPageBytes);
  }
}

TEST_F(PoolFileTest, AnOrdinaryFileSaysWhatItLacks) {
  const auto file = CreatePoolFile(path_, kMiB);
  EXPECT_CODE(file->media().ListBadPages(), kUnimplemented);
  EXPECT_CODE(file->media().UnsafeShutdownCount(), kUnimplemented);
}

// A pipe cannot be synced, which stands in for a failing disk.
TEST_F(PoolFileTest, OneFailedSyncFailsAllLaterOnes) {
  const auto file = CreatePoolFile(path_, kMiB);
  if (file->media().durability() != Durability::kMsync) GTEST_SKIP() << "this mapping has no sync";
  int fd = 0;
  std::error_code ignored;
  while (!std::filesystem::equivalent("/proc/self/fd/" + std::to_string(fd), path_, ignored)) {
    ASSERT_LT(++fd, 1000);
  }
  const Descriptor real(dup(fd));
  std::array<int, 2> ends{};
  ASSERT_EQ(pipe(ends.data()), 0);
  const std::array closers{Descriptor(ends[0]), Descriptor(ends[1])};

  ASSERT_EQ(dup2(ends[1], fd), fd);
  const absl::Status first = Persist(file->media(), {0, 1});
  ASSERT_EQ(dup2(real.get(), fd), fd);
  EXPECT_CODE(first, kUnavailable);
  EXPECT_EQ(Persist(file->media(), {8 * kPageBytes, 1}), first);
  EXPECT_EQ(file->media().FenceAll(), first);
}

TEST_F(PoolFileTest, ADryRunOfASparseCopyTakesNoBlocks) {
  const ScratchFolder in_memory("/dev/shm");
  const std::string path = in_memory.File("pool");
  std::ofstream(path) << "head";
  std::filesystem::resize_file(path, 4 * kMiB);
  const auto file = Must(PoolFile::Open(path, kDryRun));
  file->media().Prefault({0, 4 * kMiB});
  EXPECT_TRUE(ReadText(file->media(), 4, 4 * kMiB - 4) == std::string(4 * kMiB - 4, '\0'));
  Page sum;
  EXPECT_TRUE(file->media().XorPages(std::array{uint64_t{0}, kMiB, 2 * kMiB}, sum));
  EXPECT_EQ(AsText(sum).substr(0, 4), "head");
  EXPECT_TRUE(file->media().FindStalePages({0, kMiB}).empty());
  struct stat info = {};
  ASSERT_EQ(stat(path.c_str(), &info), 0);
  EXPECT_EQ(info.st_blocks * S_BLKSIZE, kPageBytes);
}

// libpmem reads its variables once, so each case runs in a new process.
TEST(DurabilityDeathTest, IsReportedHonestly) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const auto exit_with_durability = [](const char* forced) {
    setenv("PMEM_IS_PMEM_FORCE", forced, 1);  // NOLINT(concurrency-mt-unsafe): the only thread
    const auto file = Must(PoolFile::CreateUnnamed(testing::TempDir() + "never-published", kMiB));
    _exit(static_cast<int>(file->media().durability()));
  };
  EXPECT_EXIT(exit_with_durability("1"),
              testing::ExitedWithCode(static_cast<int>(Durability::kEmulatedPmem)), "");
  EXPECT_EXIT(exit_with_durability("0"),
              testing::ExitedWithCode(static_cast<int>(Durability::kMsync)), "");
}

}  // namespace
}  // namespace pangolin::test
