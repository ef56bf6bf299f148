// Text in and out of media, for the tests of every back end.
#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include <cstdint>
#include <fstream>
#include <memory>
#include <optional>
#include <sstream>
#include <string>

#include "engine/media/file/pool_file.h"
#include "tests/support/testing.h"

namespace pangolin::test {

// Empty if the read faults.
inline std::optional<std::string> ReadText(const Media& media, uint64_t offset, uint64_t length) {
  std::string text(length, '\0');
  if (!media.Read(offset, std::as_writable_bytes(std::span(text)))) return std::nullopt;
  return text;
}

inline absl::Status Persist(Media& media, Range range) {
  media.Flush({&range, 1});
  return media.Fence({&range, 1});
}

inline std::unique_ptr<PoolFile> CreatePoolFile(const std::string& path, uint64_t size_bytes) {
  std::unique_ptr<PoolFile> file = Must(PoolFile::CreateUnnamed(path, size_bytes));
  EXPECT_OK(file->Publish());
  return file;
}

inline std::string ContentsOfFile(const std::string& path) {
  std::ostringstream contents;
  contents << std::ifstream(path, std::ios::binary).rdbuf();
  return contents.str();
}

}  // namespace pangolin::test
