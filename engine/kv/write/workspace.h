// One writer's transaction on a store.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include <pangolin/transaction.h>

#include "engine/kv/history/recorder.h"
#include "engine/kv/read/request.h"
#include "engine/kv/write/coordinator.h"

namespace pangolin::kv {

// It claims each object and anchor before it changes it, and keeps the claims until the commit is
// in place. So commits that touch one object lie in the log in the order in which they were made.
//
// A claim fails if another writer has the object, or has changed it since Begin. The reader then
// stumbles, and a transaction that has changed anything since its last whole request must be
// aborted.
class Workspace {
 public:
  Workspace(Committed& store, Coordinator& coordinator, size_t seat);

  [[nodiscard]] Committed& store() const { return store_; }
  [[nodiscard]] Pool& pool() const { return store_.pool(); }
  [[nodiscard]] const Doubts& doubts() const { return store_.doubts(); }
  // Sees the transaction's own changes.
  Reader& reader() { return reader_; }
  // Must be told of every put, delete and expiry.
  Recorder& recorder() { return recorder_; }
  [[nodiscard]] History& history() const { return coordinator_.history(); }
  [[nodiscard]] bool is_serial() const { return seat_ == kSerialSeat; }
  [[nodiscard]] uint64_t Now() const { return store_.clock().Now(); }

  // Only a parallel writer needs it. It must be inside the gate.
  void Begin();
  absl::Status Commit();
  void Abort();

  absl::Status Claim(ObjectId id, Claims::Purpose purpose);

  // As Transaction's.
  absl::StatusOr<NewObject> Allocate(uint64_t size_bytes, uint32_t type);
  absl::StatusOr<MutableBytes> Open(ObjectId id);
  absl::StatusOr<MutableBytes> Reshape(ObjectId id, uint64_t size_bytes, uint32_t type);
  absl::StatusOr<ObjectId> Move(ObjectId id);
  absl::Status Free(ObjectId id);
  [[nodiscard]] std::optional<ObjectView> Peek(ObjectId id) const { return transaction_.Peek(id); }
  void AllowLargerSlots() { transaction_.AllowLargerSlots(); }
  [[nodiscard]] bool HasLogRoom() const { return transaction_.HasLogRoom(); }
  [[nodiscard]] uint64_t memory_bytes() const { return transaction_.memory_bytes(); }
  [[nodiscard]] uint64_t anchor(size_t index) const { return transaction_.anchor(index); }
  void SetAnchor(size_t index, uint64_t value);
  // For an id that has been claimed and may name anything. Empty unless that is a sound object.
  std::optional<ObjectView> TryOpenClaimed(ObjectId id);
  // These two need no claim, so every commit can make them.
  void AddToAnchor(size_t index, int64_t change);
  void RaiseAnchor(size_t index, uint64_t value);

  // Makes sure of `needed` versions in a row, and draws `likely` if it has to draw. Returns the one
  // that TakeVersion gives next. They are above any that a claimed key has had: they are drawn
  // after Begin, and a commit since then makes the claim fail.
  uint64_t ReserveVersions(uint64_t needed, uint64_t likely);
  uint64_t TakeVersion();

  // Has the transaction make sure that what has expired by then stays so after a restart.
  void SaveTime(LazyTime& time);
  // Adds another store's entry to the history. The middle of a large one must be there already.
  absl::Status Record(const Mirror& mirror);
  // For a claimed record that is about to be taken for alive. See Renewals.
  void NoteRenewal(ObjectId record);
  // Its copy in the cache is brought up to date by the commit.
  void NoteInnerNode(ObjectId id) { inner_nodes_.emplace_back(id, nullptr); }
  // These go to the observers.
  void NoteChange(std::string_view key, const std::optional<RecordView>& record);
  void NoteRelink(std::string_view key, Link from, Link to);

 protected:
  [[nodiscard]] Coordinator& coordinator() const { return coordinator_; }

 private:
  void CopyInnerNodes();
  void FinishPublishing();
  void EndRenewals();
  void End(bool published);

  Committed& store_;
  Coordinator& coordinator_;
  const size_t seat_;
  Transaction transaction_;
  Claims claims_;
  ReadBuffers buffers_;
  Reader reader_;
  Recorder recorder_;
  std::optional<Graveyard::Pin> pin_;

  uint64_t next_version_ = 0;
  uint64_t versions_left_ = 0;
  std::vector<ObjectId> renewals_;
  std::vector<std::pair<ObjectId, std::unique_ptr<CachedNode>>> inner_nodes_;
};

}  // namespace pangolin::kv
