// The store's one write transaction, and how readers keep out of its way.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <mutex>
#include <thread>
#include <vector>

#include <absl/functional/function_ref.h>
#include <pangolin/store.h>
#include <pangolin/transaction.h>

#include "engine/kv/audit/tally.h"
#include "engine/kv/backup/snapshots.h"
#include "engine/kv/read/reader.h"
#include "engine/kv/write/expiry_index.h"
#include "engine/kv/write/publish_lock.h"
#include "engine/kv/write/tree_writer.h"

namespace pangolin::kv {

StoreClock::Saved SavedTime(const Pool& pool);

// Readers see only committed objects, so they run beside the writer. They are held up just while a
// commit that is already durable copies its bytes into place.
class Workspace {
 public:
  Workspace(Pool& store_pool, const StoreOptions& options);

  // See StoreClock.
  uint64_t Now() { return shared_.clock.Now(); }
  [[nodiscard]] int64_t clock_offset_millis() const { return shared_.clock.offset_millis(); }

  // Runs `read` on committed state, without waiting for the writer or for a repair. Returns the
  // object that it stumbled on, if any.
  std::optional<ObjectId> TryRead(absl::FunctionRef<void(Reader&)> read, PartialValue& partial);
  // Runs `read` until it does not stumble, repairing in between. Its last run gives the answer.
  absl::Status Read(absl::FunctionRef<absl::Status(Reader&)> read, PartialValue partial = {});

  // Whether a read has met damage to the index since ClearSuspicion.
  [[nodiscard]] bool index_suspect() const { return shared_.index_suspect; }
  void ClearSuspicion() { shared_.index_suspect = false; }

  // For a long job that has just let go of `writing`. Without a pause it would have the mutex again
  // before a waiting writer has woken.
  static void LetOthersWrite() { std::this_thread::sleep_for(std::chrono::microseconds(50)); }

  // These, and all the members below, need `writing`.
  [[nodiscard]] const Doubts& doubts() const { return shared_.doubts; }
  void SetDoubts(Doubts doubts);
  void ClearCache();
  uint64_t BeginWrite();  // returns the time by which the transaction judges expiry
  // Has the transaction make sure that what has expired by then stays so after a restart.
  void SaveTime(uint64_t now_millis);
  // Commits the time if the wall clock has stepped since it was saved.
  absl::Status SaveClockStep();
  absl::Status Commit();
  void Abort();
  void AddToAnchor(size_t index, int64_t change) {
    transaction.SetAnchor(index, transaction.anchor(index) + change);
  }

 private:
  void FillCache(std::vector<ObjectId>& ids);

  PublishLock publishing_;
  SharedState shared_;
  ReadBuffers buffers_;
  std::vector<ObjectId> changed_inner_nodes_;

 public:
  Pool& pool;
  std::mutex writing;
  Transaction transaction;
  Reader reader;
  TreeWriter tree;
  ExpiryIndex expiry;
  Snapshots snapshots;
  Tally tally;  // of the index, for an audit
  // The first of the drafts that belong to a put that is still running, or 0.
  uint64_t first_kept_draft = 0;
};

}  // namespace pangolin::kv
