// A reader that stalls costs neither memory nor writes.
#include <fcntl.h>
#include <malloc.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <csignal>

#include "engine/kv/backup/spool.h"
#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

class SpillTest : public StoreInFile {
 protected:
  // A way to the open spill file, which has no name.
  [[nodiscard]] std::string SpillFile() const {
    for (const auto& fd : std::filesystem::directory_iterator("/proc/self/fd")) {
      std::error_code ignored;
      if (read_symlink(fd, ignored).string().starts_with(spill_.path() + "/")) return fd.path();
    }
    return "";
  }

  // Overwrites every key behind the back of a backup that has not begun to read.
  std::unique_ptr<Backup> Outrun(const std::string& spill_folder) {
    auto backup = Must(Backup::Start(*store_, {128 * kKiB, spill_folder}));
    EXPECT_EQ(PutMany(0, 1000, 1000), 1000);
    return backup;
  }

  void SetUp() override {
    Create(kMinPoolBytes);
    PutMany(0, 1000, 1000);
  }

  const ScratchFolder spill_{"/dev/shm"};
};

TEST_F(SpillTest, TheFileIsPrivateHasNoNameAndGoesWithTheBackup) {
  auto backup = Outrun(spill_.path());
  struct stat info = {};
  ASSERT_EQ(stat(SpillFile().c_str(), &info), 0);
  EXPECT_EQ(info.st_mode & 0777, 0600);
  EXPECT_GT(info.st_size, 800'000);
  EXPECT_TRUE(std::filesystem::is_empty(spill_.path()));
  backup.reset();
  EXPECT_EQ(SpillFile(), "");
  EXPECT_EQ(PutMany(0, 1000, 1000), 1000);
}

TEST_F(SpillTest, AMissingFolderFailsTheBackupAndNoWrite) {
  const auto backup = Outrun(spill_.File("missing"));
  for (int again = 0; again < 2; ++again) {
    EXPECT_THAT(backup->Next().status().ToString(),
                testing::AllOf(HasSubstr(spill_.File("missing")), HasSubstr("No such file")));
  }
  EXPECT_FALSE(backup->progress().done);
}

TEST_F(SpillTest, AFullDiskFailsTheBackupAndGetsItsSpaceBack) {
  rlimit limit{};
  ASSERT_EQ(getrlimit(RLIMIT_FSIZE, &limit), 0);
  const rlimit low{300'000, limit.rlim_max};
  const auto handler = std::signal(SIGXFSZ, SIG_DFL);  // which kills
  ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &low), 0);
  const auto backup = Outrun(spill_.path());
  ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &limit), 0);
  (void)std::signal(SIGXFSZ, handler);
  EXPECT_EQ(SpillFile(), "");
  EXPECT_THAT(backup->Next().status().ToString(), HasSubstr("File too large"));
}

TEST_F(SpillTest, DamageToTheFileFailsTheBackup) {
  const auto backup = Outrun(spill_.path());
  const Descriptor file(open(SpillFile().c_str(), O_WRONLY | O_CLOEXEC));
  ASSERT_EQ(pwrite(file.get(), "scribble", 8, 100'000), 8);
  EXPECT_THAT(backup->Next().status().ToString(), HasSubstr("is damaged"));
}

TEST_F(SpillTest, TheLargestValueIsCopiedEitherWayInLittleMemory) {
  const size_t value_bytes = kSanitized ? 12 * kMiB : kMaxValueBytes;
  Create(kMinPoolBytes + value_bytes);
  const std::string value = RandomBytes(random_, value_bytes);
  ASSERT_OK(store_->Put("large", value));
  const auto heap_bytes = [] { return mallinfo2().uordblks + mallinfo2().hblkhd; };
  std::string file;
  file.reserve(value_bytes + kMiB);
  for (const bool deleted : {false, true}) {
    file.clear();
    const size_t limit = heap_bytes() + 11 * kMiB;
    const auto backup = Must(Backup::Start(*store_, {.spill_folder = spill_.path()}));
    if (deleted) Must(store_->Delete("large"));
    do {
      // A sanitizer has a heap of its own.
      ASSERT_TRUE(kSanitized || heap_bytes() < limit) << heap_bytes() - limit << " too many";
    } while (Advance(*backup, file));
    EXPECT_TRUE(Must(Decode(file)).records["large"].value == value);
  }
}

TEST_F(SpillTest, TheSpoolGivesWhatWasCommittedAndNothingElse) {
  for (const size_t buffer_bytes : {size_t{0}, 200 * kKiB}) {
    kv::Spool spool({buffer_bytes, spill_.path()});
    std::string committed;
    std::string appended;
    std::string taken;
    for (int step = 0; step < 1000; ++step) {
      const uint64_t dice = random_() % 10;
      if (dice < 3) {
        // Often up to the very end of a block.
        const size_t to_edge = 65532 - (committed.size() + appended.size()) % 65532;
        const std::string bytes = RandomBytes(random_, dice == 0 ? to_edge : random_() % 100'000);
        spool.Append(bytes);
        appended += bytes;
      } else if (dice < 5) {
        spool.Commit();
        committed += std::exchange(appended, "");
      } else if (dice < 6) {
        spool.RollBack();
        appended.clear();
      } else {
        ASSERT_OK(spool.Take(taken));
        ASSERT_LE(taken.size(), committed.size());
      }
    }
    for (size_t before = -1; before != taken.size();) {
      before = taken.size();
      ASSERT_OK(spool.Take(taken));
    }
    EXPECT_TRUE(taken == committed);
  }
}

}  // namespace
}  // namespace pangolin::test
