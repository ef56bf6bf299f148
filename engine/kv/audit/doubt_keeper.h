// Keeps the store's doubts in the pool, and shows them in its health.
#pragma once

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// Readers must learn of a doubt before the index loses anything, and may forget it only once that
// is durable. Every method needs the workspace's lock.
class DoubtKeeper {
 public:
  explicit DoubtKeeper(SerialWorkspace& space) : space_(space) {}

  // If the ranges are lost or unreadable, every key is in doubt; in the latter case it fails, and
  // nothing else may be called until it has succeeded.
  absl::Status Load();

  // Takes effect at once, even in a pool that is read-only. The next Commit makes it durable.
  void Widen(absl::FunctionRef<void(Doubts&)> change);
  // Commits the workspace's transaction together with the doubts, or with `narrower` ones.
  absl::Status Commit() { return Commit(space_.doubts()); }
  absl::Status Commit(const Doubts& narrower);
  // Has the next Commit write them again if their object has been lost since.
  void Verify();

  // Says in health why a rebuild has not ended.
  void NoteObstacle(const absl::Status& obstacle);

 private:
  // Returns false if there was no room for the ranges, so that they stand for all keys.
  absl::StatusOr<bool> Write(const Doubts& doubts);
  void Publish(Doubts doubts);
  void ReportHealth();

  SerialWorkspace& space_;
  bool saved_ = true;
  absl::Status obstacle_;
};

}  // namespace pangolin::kv
