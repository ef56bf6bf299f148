// Copies a store as it was at one moment while writes go on, and makes a pool from such a copy.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/store.h>

namespace pangolin {

struct BackupProgress {
  bool done = false;
  uint64_t keys_copied = 0;
  uint64_t keys_expected = 0;     // an estimate: it includes keys that had expired
  uint64_t keys_lost = 0;         // left out, because they are damaged beyond repair
  uint64_t lost_index_nodes = 0;  // each hides a range of keys, which is left out too
};

// The old values of keys that change before the backup has reached them wait in memory, and past
// `buffer_bytes` in a file that has no name. If that file fails, so does the backup, never a write.
struct BackupOptions {
  size_t buffer_bytes = size_t{8} << 20;
  std::string spill_folder;  // empty means $TMPDIR, or else /var/tmp
};

// Yields a backup file. It writes nothing to the pool, which may be full or read-only. One thread
// uses it at a time, and several may run side by side. Destroying it, which must come before its
// store is destroyed, cancels it.
class Backup {
 public:
  class Impl;

  // The backup holds every write that was done by now, and no later one.
  static absl::StatusOr<std::unique_ptr<Backup>> Start(Store& store,
                                                       const BackupOptions& options = {});

  explicit Backup(std::unique_ptr<Impl> impl);
  Backup(const Backup&) = delete;
  Backup& operator=(const Backup&) = delete;
  ~Backup();

  // The next bytes of the file: under 1 MiB. Each call does bounded work, so they may be none
  // before the backup is done. An error is final.
  absl::StatusOr<std::string> Next();
  [[nodiscard]] BackupProgress progress() const;

 private:
  std::unique_ptr<Impl> impl_;
};

// Puts the next bytes of a backup file into its argument, and returns how many: 0 only at the end.
using BackupSource = absl::FunctionRef<absl::StatusOr<size_t>(std::span<char>)>;

struct RestoreOptions {
  uint64_t size_bytes = 0;  // 0 means that of the pool that was backed up, or all of a DAX device
  PoolFormat format;
  std::function<void(const BackupProgress&)> on_progress;
};

struct RestoreReport {
  static constexpr size_t kMaxNamed = 1000;

  BackupProgress totals;
  std::string source_uuid;
  uint64_t taken_unix_millis = 0;
  // The first kMaxNamed of each that the backup had to leave out. A range includes its first key
  // and not its second; an empty one means no bound.
  std::vector<std::string> lost_keys;
  std::vector<std::pair<std::string, std::string>> lost_ranges;
};

// Makes a pool at `path`, as Pool::Create does, and leaves it closed. There is no pool until all of
// the backup has been verified and stored, whether this fails, or the process or the power does.
// kDataLoss if the backup is cut short or damaged; kFailedPrecondition if it is no backup, or from
// a newer release; kResourceExhausted, naming a size that is enough, if it does not fit.
absl::StatusOr<RestoreReport> Restore(BackupSource source, const std::string& path,
                                      const RestoreOptions& options = {});

}  // namespace pangolin
