// tests/disk mounts those file systems that need no server.
#include "engine/media/file/file_system.h"

#include <linux/magic.h>

#include <gmock/gmock.h>

#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

using testing::ContainsRegex;

TEST(FileSystemTest, Ext4WithAJournalAndXfsLackNothing) {
  EXPECT_EQ(WarningAbout({EXT4_SUPER_MAGIC, "ext4", {"rw", "barrier"}, true}), "");
  EXPECT_EQ(WarningAbout({XFS_SUPER_MAGIC}), "");
}

TEST(FileSystemTest, EveryOtherIsNamedWithWhatItLacks) {
  const std::vector<std::pair<FileSystemFacts, const char*>> cases = {
      {{EXT4_SUPER_MAGIC, "ext4", {}, false}, "^ext4 has no journal"},
      {{EXT4_SUPER_MAGIC, "ext4"}, "^ext4 may have no journal"},
      {{EXT4_SUPER_MAGIC, "ext3", {}, true}, "^ext3 has not been tested"},
      {{EXT4_SUPER_MAGIC, "ext4", {"nobarrier"}, true}, "^ext4 is mounted with nobarrier"},
      {{XFS_SUPER_MAGIC, "xfs", {}, {}, true}, "^xfs shares .* copies on write"},
      {{BTRFS_SUPER_MAGIC, "", {"nobarrier"}}, "^btrfs copies on write.*also .* nobarrier"},
      {{0x2fc12fc1}, "^zfs copies on write"},
      {{NFS_SUPER_MAGIC, "nfs4"}, "^nfs4 is a network"},
      {{0xfe534d42}, "^smb3 is a network"},
      {{0x65735546, "fuse.sshfs"}, "^fuse.sshfs is served by a program"},
      {{MSDOS_SUPER_MAGIC, "vfat"}, "^vfat has not been tested"},
      {{0xabcd}, "^file system 0xabcd has not been tested"},
  };
  for (const auto& [facts, pattern] : cases) {
    EXPECT_THAT(WarningAbout(facts), ContainsRegex(pattern));
  }
}

TEST(FileSystemTest, FindsTheMountOfAFileThatHasNoNameYet) {
  const ScratchFolder folder("/dev/shm");
  const Descriptor fd = OpenDescriptor(folder.path(), O_TMPFILE | O_RDWR, 0600);
  const auto file = Must(BackingFile::Adopt(OpenDescriptor(fd.ProcPath(), O_RDONLY), "pool"));
  const FileSystemFacts facts = ExamineFileSystem(*file);
  EXPECT_EQ(facts.type, "tmpfs");
  EXPECT_THAT(facts.options, testing::Contains("rw"));
  EXPECT_THAT(WarningAbout(facts), ContainsRegex("^tmpfs is memory"));
}

}  // namespace
}  // namespace pangolin::test
