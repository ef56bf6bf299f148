// The store's one write transaction, and how readers keep out of its way.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>

#include <absl/functional/function_ref.h>
#include <pangolin/transaction.h>

#include "engine/kv/backup/snapshots.h"
#include "engine/kv/publish_lock.h"
#include "engine/kv/reader.h"
#include "engine/kv/tally.h"
#include "engine/kv/tree_writer.h"

namespace pangolin::kv {

// Readers see only committed objects, so they run beside the writer. They are held up just while a
// commit that is already durable copies its bytes into place.
class Workspace {
 public:
  Workspace(Pool& store_pool, std::function<uint64_t()> clock,
            std::function<void(int64_t)> on_clock_step = nullptr);

  // Unix time in milliseconds. It never goes back while the store is open, or a key that has
  // expired could return.
  uint64_t Now();

  // Runs `read` on committed state, without waiting for the writer or for a repair. Returns the
  // object that it stumbled on, if any.
  std::optional<ObjectId> TryRead(absl::FunctionRef<void(Reader&)> read, PartialValue& partial);
  // Runs `read` until it does not stumble, repairing in between. Its last run gives the answer.
  absl::Status Read(absl::FunctionRef<absl::Status(Reader&)> read, PartialValue partial = {});

  // Whether a read has met damage to the index since ClearSuspicion.
  [[nodiscard]] bool index_suspect() const { return shared_.index_suspect; }
  void ClearSuspicion() { shared_.index_suspect = false; }

  // These, and all the members below, need `writing`.
  [[nodiscard]] const Doubts& doubts() const { return shared_.doubts; }
  void SetDoubts(Doubts doubts);
  void ClearCache();
  uint64_t BeginWrite();  // returns the time by which the transaction judges expiry
  absl::Status Commit();
  void Abort();
  void AddToAnchor(size_t index, int64_t change) {
    transaction.SetAnchor(index, transaction.anchor(index) + change);
  }

 private:
  void FillCache(std::vector<ObjectId>& ids);

  std::function<uint64_t()> clock_;
  std::function<void(int64_t)> on_clock_step_;
  std::atomic<bool> behind_{false};
  std::atomic<uint64_t> latest_millis_{0};
  PublishLock publishing_;
  SharedState shared_;
  ReadBuffers buffers_;

 public:
  Pool& pool;
  std::mutex writing;
  Transaction transaction;
  Reader reader;
  TreeWriter tree;
  Snapshots snapshots;
  Tally tally;  // of the index, for an audit
  // The first of the drafts that belong to a put that is still running, or 0.
  uint64_t first_kept_draft = 0;
};

}  // namespace pangolin::kv
