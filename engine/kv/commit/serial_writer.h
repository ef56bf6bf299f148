// Runs the requests that the parallel writers leave: as many to a commit as are ready.
#pragma once

#include <span>
#include <vector>

#include <absl/functional/function_ref.h>

#include "engine/kv/commit/write_queue.h"
#include "engine/kv/expiry/reaper.h"
#include "engine/kv/write/mutator.h"
#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

class SerialWriter {
 public:
  SerialWriter(SerialWorkspace& space, Coordinator& coordinator, ExpiryIndex& expiry,
               Mutator& mutator, Reaper& reaper);

  // Thread-safe.
  void Submit(std::span<const Request> requests);
  // For requests with a mirror. It needs the workspace's lock, and lets no other write pass.
  void RunMirrored(std::span<const Request> requests);

 private:
  void Run(std::span<const Request> requests, bool is_long);
  void CleanUpAfterCommit();
  // Call it between two transactions of a long job. The drafts that there are now are kept.
  absl::Status LetShortJobsPass();
  // Spares no effort: writes large values ahead, and makes room if the pool is full.
  void RunAlone(const Request& request);
  absl::Status TryAlone(const Request& request);
  absl::Status MakeRoomForDrafts(const Request& request);
  absl::StatusOr<ObjectId> WriteDraft(const Request& request, const ValueLayout& layout);
  // Commits what `change` does. It is run again whenever room has been made; its argument says
  // that this is the last try.
  // The work that it spends on room is bounded by `size_bytes`, which is about what the change
  // takes.
  absl::Status CommitMakingRoom(uint64_t size_bytes, absl::FunctionRef<absl::Status(bool)> change);
  // Returns how many keys it freed. The drafts that there are now are kept.
  absl::StatusOr<uint64_t> ReapForRoom(uint64_t wanted_bytes);

  SerialWorkspace& space_;
  Coordinator& coordinator_;
  ExpiryIndex& expiry_;
  Mutator& mutator_;
  Reaper& reaper_;
  const bool on_disk_;
  bool mirroring_ = false;
  WriteQueue queue_{on_disk_};
};

}  // namespace pangolin::kv
