// What counts as a pool's file being gone, and what does not.
#include <sys/mman.h>

#include <filesystem>

#include <gmock/gmock.h>

#include "engine/media/file/descriptor.h"
#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

namespace fs = std::filesystem;

class FileNameTest : public testing::Test {
 protected:
  FileNameTest() {
    fs::create_directory(home_);
    CreatePoolFile(path_, kMiB);
    std::ofstream(other_) << "other";
  }

  void Open(const std::string& path) {
    file_ = Must(PoolFile::Open(path, PoolFile::Access::kReadWrite));
    EXPECT_OK(file_->CheckInPlace());
  }

  void ExpectGone(const std::string& cause, const std::string& advice) const {
    EXPECT_THAT(file_->CheckInPlace().ToString(),
                testing::AllOf(testing::HasSubstr(cause), testing::HasSubstr(advice)));
  }

  ScratchFolder folder_;
  const std::string home_ = folder_.File("home");
  const std::string path_ = home_ + "/pool";
  const std::string other_ = folder_.File("other");
  const std::string spare_ = folder_.File("spare");
  std::unique_ptr<PoolFile> file_;
};

TEST_F(FileNameTest, Deleted) {
  Open(path_);
  fs::remove_all(home_);
  ExpectGone(path_ + " was deleted", "take a backup");
}

TEST_F(FileNameTest, Replaced) {
  Open(path_);
  fs::rename(other_, path_);
  ExpectGone(path_ + " was replaced", "take a backup");
}

TEST_F(FileNameTest, CutShort) {
  Open(path_);
  fs::resize_file(path_, kMiB - 1);
  ExpectGone("truncated", path_);
}

TEST_F(FileNameTest, MovedAloneOrWithItsFolder) {
  Open(path_);
  fs::rename(path_, spare_);
  ExpectGone("was moved", spare_);
  fs::rename(spare_, path_);
  EXPECT_OK(file_->CheckInPlace());
  fs::rename(home_, spare_);
  ExpectGone("was moved", spare_ + "/pool");
  fs::rename(other_, home_);
  ExpectGone("was moved", spare_ + "/pool");
}

TEST_F(FileNameTest, ASecondLinkIsHarmlessAndNoStandIn) {
  Open(path_);
  fs::create_hard_link(path_, spare_);
  EXPECT_OK(file_->CheckInPlace());
  fs::remove(path_);
  ExpectGone("moved or removed", "another name");
  fs::create_hard_link(spare_, path_);
  EXPECT_OK(file_->CheckInPlace());
}

TEST_F(FileNameTest, ASymbolicLinkIsFollowedAfresh) {
  fs::create_symlink(path_, spare_);
  Open(spare_);
  fs::remove(spare_);
  fs::create_symlink(other_, spare_);
  ExpectGone(spare_ + " was replaced", path_);
}

TEST_F(FileNameTest, ARelativePathKeepsItsMeaning) {
  const fs::path before = fs::current_path();
  fs::current_path(home_);
  Open("pool");
  fs::current_path(before);
  EXPECT_OK(file_->CheckInPlace());
  fs::remove(path_);
  ExpectGone("home/pool was deleted", "backup");
}

TEST_F(FileNameTest, ANewFileIsWatchedOnceItHasAName) {
  file_ = Must(PoolFile::CreateUnnamed(spare_, kMiB));
  EXPECT_OK(file_->CheckInPlace());
  ASSERT_OK(file_->Publish());
  EXPECT_OK(file_->CheckInPlace());
  fs::remove(spare_);
  ExpectGone("was deleted", "backup");
}

TEST_F(FileNameTest, AFileThatNeverHadANameCannotLoseIt) {
  {
    const Descriptor memory(memfd_create("pool", MFD_CLOEXEC));
    Open(memory.ProcPath());
  }
  EXPECT_OK(file_->CheckInPlace());
}

// ENAMETOOLONG stands in for EIO, and unlike EACCES it stops root too.
TEST_F(FileNameTest, ALookUpThatFailsProvesNothing) {
  fs::create_symlink(path_, spare_);
  Open(spare_);
  fs::remove(spare_);
  fs::create_symlink(std::string(300, 'x'), spare_);
  EXPECT_OK(file_->CheckInPlace());
  fs::remove(path_);
  ExpectGone("was deleted", "backup");
}

}  // namespace
}  // namespace pangolin::test
