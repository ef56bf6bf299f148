// What the kernel knows about the file or device under a pool: its size, blocks and bad blocks.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/base/bytes.h"
#include "engine/media/descriptor.h"

namespace pangolin {

// All methods are thread-safe.
class BackingFile {
 public:
  // `fd` is an open regular file or DAX device; `path` is for messages.
  static absl::StatusOr<std::unique_ptr<BackingFile>> Adopt(Descriptor fd, std::string path);

  BackingFile(Descriptor fd, std::string path) : fd_(std::move(fd)), path_(std::move(path)) {}

  [[nodiscard]] const Descriptor& fd() const { return fd_; }
  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] bool is_device() const { return is_device_; }
  [[nodiscard]] uint64_t size() const { return size_; }
  // The least that can be mapped or protected: a page, or a device's alignment.
  [[nodiscard]] uint64_t mapping_unit_bytes() const { return mapping_unit_bytes_; }
  // A magic number from <linux/magic.h>.
  [[nodiscard]] int64_t file_system() const { return file_system_; }

  // Gives blocks to the first `size_bytes` of a regular file, extending it if need be. Call it
  // before the file is shared between threads.
  absl::Status Allocate(uint64_t size_bytes);

  // kOutOfRange if the file has been cut short of this page.
  absl::Status CheckNotTruncated(uint64_t page) const;
  // Has the file system or the firmware make this page usable. Its contents are lost.
  absl::Status ReplacePage(uint64_t page) const;
  // Sorted. kUnimplemented where there is no NVDIMM.
  absl::StatusOr<std::vector<uint64_t>> ListBadPages() const;
  absl::StatusOr<uint64_t> UnsafeShutdownCount() const;

 private:
  absl::Status AllocateRange(Range range) const;
  absl::Status ReplaceFilePage(uint64_t page) const;
  absl::Status ReplaceDevicePage(uint64_t page) const;

  Descriptor fd_;
  std::string path_;
  bool is_device_ = false;
  uint64_t size_ = 0;
  uint64_t mapping_unit_bytes_ = kPageBytes;
  int64_t file_system_ = 0;
};

}  // namespace pangolin
