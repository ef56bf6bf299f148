// What the kernel knows about the file or device under a pool: its size, blocks and bad blocks.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/base/bytes.h"
#include "engine/media/file/descriptor.h"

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

  // Gives blocks to `range` of a regular file, extending it if need be. Nothing may store there
  // meanwhile: without fallocate, the C library does it by reading and writing.
  absl::Status Allocate(Range range);

  // Allocate, for a file in use, or a device. Returns the length that it had, and has again after
  // a failure. Only one thread at a time may change the size.
  absl::StatusOr<uint64_t> Extend(Range added);
  void UndoExtend(uint64_t length_before);
  absl::Status SyncSize() const;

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
  std::atomic<uint64_t> size_ = 0;
  uint64_t mapping_unit_bytes_ = kPageBytes;
  int64_t file_system_ = 0;
};

}  // namespace pangolin
