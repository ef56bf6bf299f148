// Runs requests that write, as many to a commit as are ready.
#pragma once

#include <span>
#include <vector>

#include <absl/functional/function_ref.h>

#include "engine/kv/commit/write_queue.h"
#include "engine/kv/expiry/reaper.h"
#include "engine/kv/write/mutator.h"

namespace pangolin::kv {

class SerialWriter {
 public:
  SerialWriter(Workspace& space, Mutator& mutator, Reaper& reaper)
      : space_(space), mutator_(mutator), reaper_(reaper) {}

  // Thread-safe.
  void Submit(std::span<const Request> requests);

 private:
  void Run(std::span<const Request> requests, bool is_long);
  void KeepUpWithExpiry();
  // Call it between two transactions of a long job. The drafts that there are now are kept.
  absl::Status LetShortJobsPass();
  // Runs some of the first requests, at least one, and returns how many.
  size_t RunGroup(std::span<const Request> requests);
  // Returns how many went into the transaction. If one spoils it, aborts and sets `spoiled`.
  size_t FillTransaction(std::span<const Request> requests, bool& spoiled);
  // Spares no effort: writes large values ahead, and makes room if the pool is full.
  void RunAlone(const Request& request);
  absl::Status WriteAhead(const Request& request, std::vector<ObjectId>& drafts);
  // Commits what `change` does. It is run again whenever room has been made; its argument says
  // that this is the last try.
  // The work that it spends on room is bounded by `size_bytes`, which is about what the change
  // takes.
  absl::Status CommitMakingRoom(uint64_t size_bytes, absl::FunctionRef<absl::Status(bool)> change);
  // Returns how many keys it freed. The drafts that there are now are kept.
  absl::StatusOr<uint64_t> ReapForRoom(uint64_t wanted_bytes);

  Workspace& space_;
  Mutator& mutator_;
  Reaper& reaper_;
  WriteQueue queue_;
  uint64_t expiring_work_done_ = 0;
};

}  // namespace pangolin::kv
