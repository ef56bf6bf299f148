// Loads a backup into a new pool.
#include <algorithm>
#include <memory>
#include <utility>

#include <absl/strings/str_cat.h>
#include <pangolin/backup.h>

#include "engine/base/status.h"
#include "engine/kv/backup/copier.h"
#include "engine/kv/backup/decoder.h"
#include "engine/kv/read/capacity.h"
#include "engine/pool/pool_impl.h"

namespace pangolin {
namespace {

class Restorer {
 public:
  Restorer(kv::Decoder& decoder, const RestoreOptions& options)
      : decoder_(decoder), options_(options) {}

  absl::Status Load(Store& store, uint64_t last_version) {
    kv::Copier copier(store);
    // Once the pool is full the rest is still read, to learn how large it has to be.
    absl::Status stored;
    for (;;) {
      PGL_ASSIGN_OR_RETURN(std::optional<kv::StampedRecord> record, decoder_.Next());
      if (options_.on_progress) options_.on_progress(decoder_.report().totals);
      if (!record) break;
      footprint_.Add(record->key, record->value);
      if (stored.ok()) stored = copier.Add(*std::move(record));
      if (!stored.ok() && !kv::IsPoolFull(stored)) return stored;
    }
    if (stored.ok()) stored = copier.Finish(last_version);
    if (kv::IsPoolFull(stored)) return TooSmall(store.pool().GetStatus().space.pool_bytes);
    PGL_RETURN_IF_ERROR(stored);
    if (store.key_count() == decoder_.report().totals.keys_copied) return absl::OkStatus();
    return absl::DataLossError("the backup is damaged: it holds a key twice");
  }

 private:
  [[nodiscard]] absl::Status TooSmall(uint64_t pool_bytes) const {
    const uint64_t enough = std::max(footprint_.PoolBytes(options_.format), pool_bytes + 1);
    return absl::ResourceExhaustedError(absl::StrCat("the backup does not fit into a pool of ",
                                                     pool_bytes / kMiB, "MiB; a size of ",
                                                     DivideUp(enough, kMiB), "MiB is enough"));
  }

  kv::Decoder& decoder_;
  const RestoreOptions& options_;
  kv::Footprint footprint_;
};

// A pool that has grown has a smaller log than a new one of its size. The two copies of a larger
// one may take half of the room that was free or has been added, and no more.
uint64_t MaxLogBytes(uint64_t size_bytes, const kv::BeginEntry& begin,
                     const std::optional<kv::SourceRoom>& room) {
  if (!room || size_bytes < begin.pool_bytes) return kMaxLogBytes;
  return std::min(room->log_bytes, kMaxLogBytes) + room->free_bytes / 4 +
         (size_bytes - begin.pool_bytes) / 4;
}

}  // namespace

absl::StatusOr<RestoreReport> Restore(BackupSource source, const std::string& path,
                                      const RestoreOptions& options) {
  kv::Decoder decoder(source);
  PGL_ASSIGN_OR_RETURN(const kv::BeginEntry begin, decoder.Begin());
  const uint64_t size_bytes = options.size_bytes != 0 || PoolFile::IsDaxDevice(path)
                                  ? options.size_bytes
                                  : std::max(begin.pool_bytes, kMinPoolBytes);
  PGL_ASSIGN_OR_RETURN(
      std::unique_ptr<Pool> pool,
      Pool::Impl::CreateUnpublished(path, size_bytes, {}, options.format,
                                    MaxLogBytes(size_bytes, begin, decoder.source_room())));
  // With the clock stopped nothing expires, so this host's clock has no say in what is restored.
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> store,
                       Store::Open(std::move(pool), {.clock = [] { return uint64_t{0}; },
                                                     .reap_in_background = false,
                                                     .cache_bytes = 0}));
  PGL_RETURN_IF_ERROR(Restorer(decoder, options).Load(*store, begin.last_version));
  PGL_RETURN_IF_ERROR(store->Close());
  PGL_RETURN_IF_ERROR(store->pool().impl().Publish());
  return decoder.report();
}

}  // namespace pangolin
