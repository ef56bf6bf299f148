// The commit protocol.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/log/journal.h"
#include "engine/tx/change_set.h"
#include "engine/tx/record_builder.h"

namespace pangolin {

// Steps that a caller adds to a commit. All run with the commit's columns locked.
class CommitHooks {
 public:
  virtual ~CommitHooks() = default;
  // May fill in the bytes that the edits point to, or refuse. Runs again if the log was full.
  virtual absl::Status OnceLocked() { return absl::OkStatus(); }
  virtual void BeforePublish() {}
  virtual void AfterPublish() {}
};

// Commits one change set at a time, on one lane. Not thread-safe.
class Committer {
 public:
  Committer(Volume& volume, Journal& journal, Lane& lane)
      : volume_(volume),
        journal_(journal),
        lane_(lane),
        builder_(volume),
        on_disk_(volume.media.page_cache() != nullptr) {}

  // Returns how many overflow pieces Commit needs, which is usually none.
  size_t Plan(ChangeSet& changes);

  // The chunks of `overflow` must stay claimed until a checkpoint has followed.
  absl::Status Commit(CommitHooks& hooks, std::span<OverflowPiece> overflow = {});

 private:
  // Returns false if the log is full, or has pages to be mended first.
  absl::StatusOr<bool> TryCommit(CommitHooks& hooks, std::span<OverflowPiece> overflow);
  absl::Status WriteUnlogged();
  void Publish(Bytes entries);
  void RebuildUnderExclusiveLocks();

  Volume& volume_;
  Journal& journal_;
  Lane& lane_;
  RecordBuilder builder_;
  const bool on_disk_;
  std::vector<std::byte> record_;
  std::vector<std::byte> overflowing_entries_;
  std::vector<Range> unlogged_ranges_;
  std::vector<Range> passed_over_;
  Range unreadable_log_;
};

}  // namespace pangolin
