#include "engine/media/file/file_system.h"

#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <system_error>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>

#include "engine/media/file/block_map.h"

namespace pangolin {
namespace {

constexpr const char* kInMemory = "is memory: the pool is lost at a reboot or a power cut";
constexpr const char* kCopiesOnWrite =
    "copies on write: an overwrite needs new blocks, so a full disk can stop writes to a pool "
    "that has room";
constexpr const char* kOverNetwork =
    "is a network or shared file system: syncs, and the lock that keeps a second process out, are "
    "only as good as its server";
constexpr const char* kInUserSpace =
    "is served by a program, perhaps over a network: syncs, and the lock that keeps a second "
    "process out, are only as good as that program";
constexpr const char* kNeverTried =
    "has not been tested with a failing disk: only ext4 and XFS have";

struct KnownFileSystem {
  int64_t magic;
  const char* name;
  const char* lack;
};

// <linux/magic.h> has no names for the bare numbers.
constexpr auto kKnownFileSystems = std::to_array<KnownFileSystem>({
    {EXT4_SUPER_MAGIC, "ext4", nullptr},
    {XFS_SUPER_MAGIC, "xfs", nullptr},
    {TMPFS_MAGIC, "tmpfs", kInMemory},
    {RAMFS_MAGIC, "ramfs", kInMemory},
    {HUGETLBFS_MAGIC, "hugetlbfs", kInMemory},
    {BTRFS_SUPER_MAGIC, "btrfs", kCopiesOnWrite},
    {0x2fc12fc1, "zfs", kCopiesOnWrite},
    {0xca451a4e, "bcachefs", kCopiesOnWrite},
    {F2FS_SUPER_MAGIC, "f2fs", kCopiesOnWrite},
    {NILFS_SUPER_MAGIC, "nilfs2", kCopiesOnWrite},
    {NFS_SUPER_MAGIC, "nfs", kOverNetwork},
    {0xff534d42, "cifs", kOverNetwork},
    {0xfe534d42, "smb3", kOverNetwork},
    {0x00c36400, "ceph", kOverNetwork},
    {V9FS_MAGIC, "9p", kOverNetwork},
    {AFS_FS_MAGIC, "afs", kOverNetwork},
    {0x0bd00bd0, "lustre", kOverNetwork},
    {0x01161970, "gfs2", kOverNetwork},
    {OCFS2_SUPER_MAGIC, "ocfs2", kOverNetwork},
    {0x65735546, "fuse", kInUserSpace},
    {OVERLAYFS_SUPER_MAGIC, "overlay", kNeverTried},
});

// None if it cannot be read. A stream would not keep its file off descriptors 0 to 2.
std::vector<std::string> LinesOfKernelFile(const std::string& path) {
  const Descriptor fd = OpenDescriptor(path, O_RDONLY);
  std::string text;
  std::array<char, kPageBytes> block{};
  while (fd.valid()) {
    const ssize_t got = TEMP_FAILURE_RETRY(read(fd.get(), block.data(), block.size()));
    if (got <= 0) break;
    text.append(block.data(), got);
  }
  return absl::StrSplit(text, '\n', absl::SkipEmpty());
}

// A line is "ID PARENT DEVICE ROOT PLACE OPTIONS [TAG...] - TYPE SOURCE OPTIONS". The device would
// not find it: files on btrfs and overlayfs have other numbers than their mounts.
void ReadMount(const Descriptor& fd, FileSystemFacts& facts) {
  std::string id;
  for (const std::string& line : LinesOfKernelFile(absl::StrCat("/proc/self/fdinfo/", fd.get()))) {
    if (line.starts_with("mnt_id:")) id = line.substr(line.find_last_of(" \t") + 1) + " ";
  }
  for (const std::string& line : LinesOfKernelFile("/proc/self/mountinfo")) {
    const size_t dash = line.find(" - ");
    if (id.empty() || !line.starts_with(id) || dash == std::string::npos) continue;
    const std::vector<std::string> words = absl::StrSplit(line.substr(dash + 3), ' ');
    facts.type = words.front();
    facts.options = absl::StrSplit(words.back(), ',');
  }
}

// The mount's line leaves out the options that the superblock makes its defaults.
void ReadExt4(const Descriptor& fd, FileSystemFacts& facts) {
  struct stat info = {};
  if (fstat(fd.get(), &info) != 0) return;
  const std::string link =
      absl::StrCat("/sys/dev/block/", major(info.st_dev), ":", minor(info.st_dev));
  std::error_code ignored;
  const std::string device = std::filesystem::read_symlink(link, ignored).filename();
  const auto task = LinesOfKernelFile("/sys/fs/ext4/" + device + "/journal_task");
  if (!task.empty()) facts.has_journal = task.front() != "<none>";
  const auto options = LinesOfKernelFile("/proc/fs/ext4/" + device + "/options");
  facts.options.insert(facts.options.end(), options.begin(), options.end());
}

}  // namespace

FileSystemFacts ExamineFileSystem(const BackingFile& file) {
  FileSystemFacts facts{.magic = file.file_system()};
  ReadMount(file.fd(), facts);
  if (facts.type == "9p") facts.magic = V9FS_MAGIC;  // its statfs gives the server's file system
  if (facts.magic == EXT4_SUPER_MAGIC) ReadExt4(file.fd(), facts);
  if (facts.magic == XFS_SUPER_MAGIC) {
    const std::optional<BlockMap> map = MapBlocks(file.fd(), {0, file.size()});
    facts.shares_blocks = map && map->shared;
  }
  return facts;
}

std::string WarningAbout(const FileSystemFacts& facts) {
  const auto* known = std::ranges::find(kKnownFileSystems, facts.magic, &KnownFileSystem::magic);
  const bool is_known = known != kKnownFileSystems.end();
  std::string name = facts.type;
  if (name.empty()) {
    name = is_known ? known->name : absl::StrCat("file system 0x", absl::Hex(facts.magic));
  }

  std::vector<std::string> lacks;
  if (const char* lack = is_known ? known->lack : kNeverTried) lacks.emplace_back(lack);
  if (facts.magic == EXT4_SUPER_MAGIC) {
    if (!facts.has_journal.has_value()) {
      lacks.emplace_back("may have no journal: /sys/fs/ext4 cannot be read to tell");
    } else if (!*facts.has_journal) {
      lacks.emplace_back(
          "has no journal: a sync may not flush the disk, so a power cut can lose answered writes");
    } else if (name != "ext4") {
      lacks.emplace_back(kNeverTried);
    }
  }
  if (facts.shares_blocks) {
    lacks.push_back(absl::StrCat("shares the pool's blocks with another file, and so ",
                                 kCopiesOnWrite, " (copy pools with cp --reflink=never)"));
  }
  for (const char* option : {"nobarrier", "barrier=0", "volatile", "fsync=volatile"}) {
    if (std::ranges::find(facts.options, option) == facts.options.end()) continue;
    lacks.push_back(absl::StrCat("is mounted with ", option,
                                 ": a sync does not flush the disk, so a power cut can lose "
                                 "answered writes"));
    break;
  }
  return lacks.empty() ? "" : absl::StrCat(name, " ", absl::StrJoin(lacks, "; it also "));
}

}  // namespace pangolin
