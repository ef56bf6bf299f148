// Joins what the walk copies and what the writer preserves into one file.
#include <algorithm>
#include <random>
#include <utility>

#include <pangolin/backup.h>

#include "engine/base/status.h"
#include "engine/kv/backup/frames.h"
#include "engine/kv/backup/walk.h"
#include "engine/kv/store_impl.h"
#include "engine/pool/pool_impl.h"
#include "engine/redundancy/read_ahead.h"

namespace pangolin {

class Backup::Impl {
 public:
  // Needs the workspace's lock, so that the moment falls between two transactions.
  Impl(kv::SerialWorkspace& space, const kv::BeginEntry& begin, uint64_t now_millis,
       const BackupOptions& options)
      : space_(space),
        snapshot_(begin.last_version, now_millis, options),
        walk_(space, snapshot_),
        preload_(space.pool().impl().engine->volume),
        progress_{.keys_expected = begin.keys_expected} {
    const kv::SourceRoom room{space.pool().impl().engine->volume.superblock.log_bytes,
                              space.pool().free_bytes()};
    kv::AppendEntry(kv::EntryKind::kBegin, {AsText(BytesOf(begin)), AsText(BytesOf(room))},
                    entries_);
    snapshot_.OnDoubts(space.doubts());
    space_.AddObserver(snapshot_);
  }
  Impl(const Impl&) = delete;
  Impl& operator=(const Impl&) = delete;
  ~Impl() {
    const std::scoped_lock lock(space_);
    space_.RemoveObserver(snapshot_);
  }

  absl::StatusOr<std::string> Next() {
    if (failure_.ok() && !progress_.done) failure_ = Gather();
    PGL_RETURN_IF_ERROR(failure_);
    std::string bytes = frames_.Wrap(entries_);
    entries_.clear();
    return bytes;
  }

  [[nodiscard]] const BackupProgress& progress() const { return progress_; }

 private:
  absl::Status Gather() {
    constexpr size_t kEnoughBytes = 512 * kKiB;
    constexpr int kMaxSteps = 1024;  // for stretches in which no key belongs to the backup
    bool done = false;
    for (int steps = 0; !done && steps < kMaxSteps && entries_.size() < kEnoughBytes; ++steps) {
      PGL_ASSIGN_OR_RETURN(done, Step());
    }
    kv::BackupCounts counts = snapshot_.preserved();
    counts += walk_.counts();
    if (done) {
      kv::Encoder encoder;
      const kv::KeyRanges gaps = snapshot_.gaps();
      for (const kv::KeyRange& gap : gaps.all()) encoder.AddLostRange(gap.first, gap.end, entries_);
      counts += encoder.counts();
      kv::AppendEntry(kv::EntryKind::kEnd, {AsText(BytesOf(counts))}, entries_);
    }
    progress_ = {done, counts.keys, progress_.keys_expected, counts.lost_keys, counts.lost_ranges};
    return absl::OkStatus();
  }

  // Returns whether nothing is left. The spool goes first, which keeps it short. That cannot starve
  // the walk, since no key is preserved twice.
  absl::StatusOr<bool> Step() {
    if (!walk_.in_value()) {
      const size_t before = entries_.size();
      PGL_RETURN_IF_ERROR(snapshot_.TakePreserved(entries_));
      if (entries_.size() > before) return false;
      if (walk_.done()) return true;
    }
    preload_.Step();
    PGL_RETURN_IF_ERROR(walk_.AddSlice(entries_));
    return false;
  }

  kv::SerialWorkspace& space_;
  kv::Snapshot snapshot_;
  kv::Walk walk_;
  Preload preload_;
  kv::FrameWriter frames_;
  std::string entries_;
  BackupProgress progress_;
  absl::Status failure_;
};

absl::StatusOr<std::unique_ptr<Backup>> Backup::Start(Store& store, const BackupOptions& options) {
  kv::SerialWorkspace& space = store.impl().serial;
  const PoolStatus status = space.pool().GetStatus();
  std::random_device random;
  kv::BeginEntry begin{.backup_id = uint64_t{random()} << 32 | random(),
                       .pool_bytes = status.space.pool_bytes};
  status.uuid.copy(begin.pool_uuid.data(), begin.pool_uuid.size());

  const std::scoped_lock lock(space);
  const uint64_t now_millis = space.Now();
  space.store().clock().NoteExpired(now_millis);
  begin.taken_unix_millis = kv::ToUnixMillis(now_millis, space.store().clock().offset_millis());
  begin.last_version = space.pool().anchor(kv::kVersionAnchor);
  begin.keys_expected = store.key_count();
  return std::make_unique<Backup>(std::make_unique<Impl>(space, begin, now_millis, options));
}

Backup::Backup(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

Backup::~Backup() = default;

absl::StatusOr<std::string> Backup::Next() { return impl_->Next(); }

BackupProgress Backup::progress() const { return impl_->progress(); }

}  // namespace pangolin
