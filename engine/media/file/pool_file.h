// Opens, creates, locks and maps the file or DAX device that holds a pool.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include <absl/status/statusor.h>

#include "engine/media/media.h"

namespace pangolin {

// Holds the descriptor and the lock; destroy it after its media. Errors name the path and cause.
class PoolFile {
 public:
  enum class Access {
    kReadWrite,
    kDryRun,  // opened read-only, under a shared lock; writes to the media stay in DRAM
  };

  // Changes nothing. kNotFound if it is missing; kFailedPrecondition if it is in use, or is
  // neither a regular file nor a DAX device. An empty file gives media of size 0.
  static absl::StatusOr<std::unique_ptr<PoolFile>> Open(const std::string& path, Access access);

  // Makes a locked, fully allocated file of zeros, mode 0600, that has no name until Publish.
  // kAlreadyExists if `path` exists; kResourceExhausted if the disk is too full.
  static absl::StatusOr<std::unique_ptr<PoolFile>> CreateUnnamed(const std::string& path,
                                                                 uint64_t size_bytes);

  static bool IsDaxDevice(const std::string& path);

  PoolFile() = default;
  PoolFile(const PoolFile&) = delete;
  PoolFile& operator=(const PoolFile&) = delete;
  virtual ~PoolFile() = default;

  virtual Media& media() = 0;
  // Gives blocks to any holes in the first `pool_bytes`, so that a full disk cannot fault a later
  // store. Call it once the file is known to be a pool. Does nothing for a device or a dry run.
  virtual absl::Status Allocate(uint64_t pool_bytes) = 0;
  // Durably gives a file from CreateUnnamed its name. Never replaces another file.
  virtual absl::Status Publish() = 0;

  // An error that says why and what to do, if the file has been deleted, replaced, moved or cut
  // short. OK if it has no name yet, or if that cannot be told now. It may wait for the disk.
  virtual absl::Status CheckInPlace() const = 0;
  // For PoolStatus::file_system_warning.
  [[nodiscard]] virtual std::string FileSystemWarning() const = 0;
};

}  // namespace pangolin
