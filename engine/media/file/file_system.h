// Whether the file system under a pool keeps what the pool promises.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "engine/media/file/backing_file.h"

namespace pangolin {

struct FileSystemFacts {
  int64_t magic = 0;  // from statfs
  std::string type;   // as mount shows it; empty if the mount is not listed
  std::vector<std::string> options;
  std::optional<bool> has_journal;  // known only for the ext family
  bool shares_blocks = false;       // the file does; known only for XFS
};

// Needs no privilege.
FileSystemFacts ExamineFileSystem(const BackingFile& file);

// Names the file system and what it lacks. Empty if it lacks nothing.
std::string WarningAbout(const FileSystemFacts& facts);

}  // namespace pangolin
