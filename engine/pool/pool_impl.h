// What an open pool owns.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <string>

#include <pangolin/pool.h>

#include "engine/media/file/pool_file.h"
#include "engine/pool/watchman.h"
#include "engine/scrub/scrubber.h"
#include "engine/tx/engine.h"

namespace pangolin {

class Pool::Impl {
 public:
  // Recovers the pool on `media`, which belongs to `file`, or else must outlive the pool.
  static absl::StatusOr<std::unique_ptr<Pool>> Open(Media& media, const PoolOptions& options,
                                                    std::unique_ptr<PoolFile> file = nullptr,
                                                    const Superblock* unfinished = nullptr);

  // Pool::Create, for a pool that is to be filled first. Until Publish, which must come after
  // Close, the medium counts as blank and a file has no name, so a crash leaves no pool.
  static absl::StatusOr<std::unique_ptr<Pool>> CreateUnpublished(
      const std::string& path, uint64_t size_bytes, const PoolOptions& options,
      const PoolFormat& format, uint64_t max_log_bytes = kMaxLogBytes);
  absl::Status Publish();

  // Pool::Compact for one run, whose objects may need larger slots. Returns whether it is empty.
  [[nodiscard]] absl::StatusOr<bool> EmptySpareRun(
      absl::FunctionRef<absl::Status(std::span<const ObjectId>)> relocate) const;

  // For a layer above, which alone knows whether the objects make sense together. Status shows
  // this health if the pool's own is no worse. kOk takes it back.
  void ReportContents(Health health, std::string detail);

  std::unique_ptr<PoolFile> file;
  bool needs_name = false;  // the file does, from Publish
  std::unique_ptr<Engine> engine;
  std::unique_ptr<Scrubber> scrubber;
  std::unique_ptr<Watchman> watchman;  // only for a file that is open for writing
  std::unique_ptr<Watchman> pacer;     // and only on a disk
  std::string file_system_warning;
  RecoveryReport recovery;
  absl::Status bad_block_list;
  absl::Status unsafe_shutdown_count;
  uint32_t format_version = 0;  // on the medium
  std::atomic<bool> closed = false;

  std::mutex growing;     // held for a whole Grow
  std::mutex publishing;  // held while the size and the zones change, so that status sees both
  std::atomic<uint64_t> pool_bytes = 0;
  // From ReportContents, under `publishing`.
  Health contents_health = Health::kOk;
  std::string contents_detail;
};

}  // namespace pangolin
