// Creating, opening and closing a pool.
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/disk/disk_media.h"
#include "engine/pool/find_superblock.h"
#include "engine/pool/pacer.h"
#include "engine/pool/pool_impl.h"
#include "engine/pool/superblock.h"
#include "engine/recovery/recovery.h"

namespace pangolin {
namespace {

absl::Status About(const std::string& path, const absl::Status& status) {
  return {status.code(), absl::StrCat(path, ": ", status.message())};
}

// The watchman's round. A bad sector can take seconds to fail, and a retry holds its columns for
// that long, so retries take a tenth of the time at most.
void LookAfter(Pool::Impl& pool, std::chrono::steady_clock::time_point& next_retry) {
  FaultLedger& ledger = pool.engine->volume.ledger;
  if (ledger.Writable().ok()) {
    const absl::Status in_place = pool.file->CheckInPlace();
    if (!in_place.ok()) ledger.StopWrites(in_place).IgnoreError();
  }
  const auto start = std::chrono::steady_clock::now();
  if (start < next_retry) return;
  pool.engine->mender.RetryUnreadable([&pool] { return !pool.closed; });
  next_retry = start + 10 * (std::chrono::steady_clock::now() - start);
}

absl::Status StartWatchmen(Pool::Impl& pool) {
  constexpr std::chrono::seconds kPeriod{1};
  const auto look_after = [&pool, kPeriod,
                           next_retry = std::chrono::steady_clock::now()]() mutable {
    LookAfter(pool, next_retry);
    return kPeriod;
  };
  PGL_ASSIGN_OR_RETURN(pool.watchman, Watchman::Start(kPeriod, look_after));
  if (pool.engine->volume.media.backlog() == nullptr) return absl::OkStatus();
  const auto pace = [pacer = Pacer(*pool.engine)]() mutable { return pacer.Round(); };
  PGL_ASSIGN_OR_RETURN(pool.pacer, Watchman::Start(std::chrono::milliseconds(10), pace));
  return absl::OkStatus();
}

uint64_t MemoryBytes(const PoolOptions& options) {
  if (options.memory_bytes != 0) return options.memory_bytes;
  return static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
}

absl::StatusOr<std::unique_ptr<Pool>> OpenFile(const std::string& path,
                                               std::unique_ptr<PoolFile> file,
                                               const PoolOptions& options,
                                               const Superblock* unfinished = nullptr) {
  Media& media = file->media();
  if (Backlog* backlog = media.backlog()) {
    backlog->set_bound(std::clamp(MemoryBytes(options) / 8, 16 * kMiB, kMaxHeldBytes));
  }
  absl::StatusOr<std::unique_ptr<Pool>> pool =
      Pool::Impl::Open(media, options, std::move(file), unfinished);
  if (pool.ok()) return pool;
  // A file of zeros is somebody's file all the same. Only a device can be there and hold nothing.
  if (absl::IsNotFound(pool.status()) && !PoolFile::IsDaxDevice(path)) {
    return About(path, absl::FailedPreconditionError(pool.status().message()));
  }
  return About(path, pool.status());
}

absl::StatusOr<std::unique_ptr<PoolFile>> OpenBlankDevice(const std::string& path,
                                                          uint64_t size_bytes) {
  PGL_ASSIGN_OR_RETURN(auto file, PoolFile::Open(path, PoolFile::Access::kReadWrite));
  const absl::Status found = FindSuperblock(file->media()).status();
  if (found.ok()) return About(path, absl::AlreadyExistsError("it holds a pool already"));
  if (!absl::IsNotFound(found)) return About(path, found);
  if (size_bytes > file->media().size()) {
    return About(path, absl::InvalidArgumentError(
                           absl::StrCat("the device has only ", file->media().size(), " bytes")));
  }
  return file;
}

absl::StatusOr<std::unique_ptr<Pool>> MakePool(const std::string& path, uint64_t size_bytes,
                                               const PoolOptions& options, const PoolFormat& format,
                                               uint64_t max_log_bytes, bool publish) {
  constexpr uint64_t kMaxPoolBytes = kMaxZones * kMaxZoneChunks * kChunkBytes;
  const bool is_device = PoolFile::IsDaxDevice(path);
  if (is_device && size_bytes == 0) {
    PGL_ASSIGN_OR_RETURN(const auto device, PoolFile::Open(path, PoolFile::Access::kReadWrite));
    size_bytes = std::min(device->media().size(), kMaxPoolBytes);
  }
  if (size_bytes < kMinPoolBytes) {
    return absl::InvalidArgumentError(absl::StrCat(
        "a size of ", size_bytes, " bytes is too small: a pool needs at least 64 MiB"));
  }
  if (size_bytes > kMaxPoolBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat("a size of ", size_bytes, " bytes is too large: a pool has at most 15 TiB"));
  }
  if (format.rows < kMinRows || format.rows > kMaxRows) {
    return absl::InvalidArgumentError(
        absl::StrCat("a zone has from ", kMinRows, " to ", kMaxRows, " rows, not ", format.rows));
  }
  if (format.protection > Protection::kFull || format.protection < Protection::kNone) {
    return absl::InvalidArgumentError("there is no such protection");
  }
  if (options.dry_run) return absl::InvalidArgumentError("a dry run cannot create a pool");

  PGL_ASSIGN_OR_RETURN(auto file, is_device ? OpenBlankDevice(path, size_bytes)
                                            : PoolFile::CreateUnnamed(path, size_bytes));
  const PoolLayout layout = PoolLayout::ForSize(size_bytes, format, max_log_bytes);
  if (!publish) {
    const absl::StatusOr<Superblock> unfinished =
        FormatUnfinished(file->media(), layout, !is_device);
    if (!unfinished.ok()) return About(path, unfinished.status());
    PGL_ASSIGN_OR_RETURN(auto pool, OpenFile(path, std::move(file), options, &*unfinished));
    pool->impl().needs_name = !is_device;
    return pool;
  }
  const absl::Status formatted = FormatPool(file->media(), layout, !is_device);
  if (!formatted.ok()) return About(path, formatted);
  PGL_ASSIGN_OR_RETURN(auto pool, OpenFile(path, std::move(file), options));
  if (!is_device) PGL_RETURN_IF_ERROR(pool->impl().file->Publish());
  return pool;
}

}  // namespace

absl::StatusOr<std::unique_ptr<Pool>> Pool::Impl::Open(Media& media, const PoolOptions& options,
                                                       std::unique_ptr<PoolFile> file,
                                                       const Superblock* unfinished) {
  const auto start = std::chrono::steady_clock::now();
  PGL_ASSIGN_OR_RETURN(const Superblock superblock, unfinished != nullptr
                                                        ? absl::StatusOr<Superblock>(*unfinished)
                                                        : FindSuperblock(media));
  PGL_ASSIGN_OR_RETURN(Geometry first_zone, FirstZoneOf(superblock));
  if (first_zone.end() > media.size()) {
    return absl::FailedPreconditionError(absl::StrCat("the pool is truncated: it has ",
                                                      media.size(), " of at least ",
                                                      first_zone.end(), " bytes"));
  }
  auto impl = std::make_unique<Impl>();
  impl->file = std::move(file);
  impl->engine = std::make_unique<Engine>(media, InFormat(superblock, kFormatVersion),
                                          std::move(first_zone), options.on_fault);
  Engine& engine = *impl->engine;
  engine.verification = options.verification;
  engine.volume.memory_bytes = MemoryBytes(options);
  engine.volume.atomic_xor_max_bytes = options.atomic_xor_max_bytes;
  if (options.detect_conflicts) engine.conflicts.emplace();
  PGL_RETURN_IF_ERROR(LoadCheckpoint(engine));
  impl->pool_bytes = engine.journal.last_checkpoint().pool_bytes;
  if (impl->file) PGL_RETURN_IF_ERROR(impl->file->Allocate(impl->pool_bytes));
  PGL_ASSIGN_OR_RETURN(impl->recovery, Recover(engine, options));
  const bool upgraded = !options.dry_run && engine.volume.ledger.Writable().ok();
  impl->format_version = upgraded ? kFormatVersion : superblock.format_version;

  const absl::StatusOr<uint64_t> unsafe_shutdowns = media.UnsafeShutdownCount();
  impl->unsafe_shutdown_count = unsafe_shutdowns.status();
  if (unsafe_shutdowns.ok()) engine.volume.ledger.NoteUnsafeShutdownCount(*unsafe_shutdowns);
  impl->bad_block_list = engine.mender.RepairListedPages();

  impl->recovery.repaired = engine.volume.ledger.recent_counts().repaired;
  impl->recovery.duration_micros =
      (std::chrono::steady_clock::now() - start) / std::chrono::microseconds(1);
  if (impl->file) impl->file_system_warning = impl->file->FileSystemWarning();
  if (impl->file && !options.dry_run) PGL_RETURN_IF_ERROR(StartWatchmen(*impl));
  impl->scrubber = std::make_unique<Scrubber>(engine, options);
  return std::make_unique<Pool>(std::move(impl));
}

absl::StatusOr<std::unique_ptr<Pool>> Pool::Create(const std::string& path, uint64_t size_bytes,
                                                   const PoolOptions& options,
                                                   const PoolFormat& format) {
  return MakePool(path, size_bytes, options, format, kMaxLogBytes, true);
}

absl::StatusOr<std::unique_ptr<Pool>> Pool::Impl::CreateUnpublished(const std::string& path,
                                                                    uint64_t size_bytes,
                                                                    const PoolOptions& options,
                                                                    const PoolFormat& format,
                                                                    uint64_t max_log_bytes) {
  return MakePool(path, size_bytes, options, format, max_log_bytes, false);
}

absl::Status Pool::Impl::Publish() {
  PGL_CHECK(closed);
  PGL_RETURN_IF_ERROR(FinishFormat(engine->volume));
  return needs_name ? file->Publish() : absl::OkStatus();
}

absl::StatusOr<std::unique_ptr<Pool>> Pool::Open(const std::string& path,
                                                 const PoolOptions& options) {
  PGL_ASSIGN_OR_RETURN(auto file,
                       PoolFile::Open(path, options.dry_run ? PoolFile::Access::kDryRun
                                                            : PoolFile::Access::kReadWrite));
  return OpenFile(path, std::move(file), options);
}

Pool::Pool(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

Pool::~Pool() { Close().IgnoreError(); }

absl::Status Pool::Close() {
  if (impl_->closed.exchange(true)) return absl::OkStatus();
  impl_->watchman.reset();
  impl_->pacer.reset();
  impl_->scrubber->Stop();
  Engine& engine = *impl_->engine;
  engine.mender.Settle();
  absl::Status status = engine.volume.SaveLedger();
  const Journal::Pause pause(engine.journal);
  status.Update(engine.journal.Checkpoint(pause));
  status.Update(engine.journal.Checkpoint(pause, true));  // apart, so that it changes nothing else
  engine.volume.ledger.StopWrites(absl::UnavailableError("it has been closed")).IgnoreError();
  return status;
}

}  // namespace pangolin
