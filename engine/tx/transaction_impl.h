// A transaction's micro-buffers, and what becomes of them.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/object.h>

#include "engine/heap/slot_cache.h"
#include "engine/tx/arena.h"
#include "engine/tx/committer.h"
#include "engine/tx/engine.h"
#include "engine/tx/extent_buffer.h"
#include "engine/tx/slot_buffers.h"

namespace pangolin {

// See Transaction for what each method promises.
class TransactionImpl {
 public:
  TransactionImpl(Engine& engine, Lane& lane)
      : engine_(engine),
        volume_(engine.volume),
        slots_(engine.heap),
        committer_(engine.volume, engine.journal, lane) {}

  absl::StatusOr<NewObject> Allocate(uint64_t size, uint32_t type);
  // Has the next objects of this size fill a run of their own, from its start.
  absl::Status BeginRun(uint64_t size);
  absl::Status Free(ObjectId id);
  // Opens an object in a slot whose bytes will all be replaced, also if it is beyond repair.
  // kNotFound unless it is that, or has this size and type.
  absl::StatusOr<MutableBytes> Overwrite(ObjectId id, uint32_t size, uint32_t type);
  absl::StatusOr<MutableBytes> Open(ObjectId id, std::optional<Range> range);
  // Open for an id that may name anything. Empty, with nothing repaired, unless that is a sound
  // object in a slot.
  std::optional<ObjectView> TryOpen(ObjectId id);
  absl::StatusOr<MutableBytes> Reshape(ObjectId id, uint64_t size, uint32_t type);
  absl::StatusOr<ObjectId> Move(ObjectId id);
  absl::StatusOr<ObjectView> Get(ObjectId id, std::optional<Range> range);
  absl::StatusOr<ObjectView> Get(ObjectId id) {
    if (engine_.verification == Verification::kOnModification && buffers_.Find(id) == nullptr) {
      if (const std::optional<ObjectView> view = engine_.direct.TryGetUnverified(id)) {
        unverified_bytes_ += view->bytes.size();
        return *view;
      }
    }
    return Get(id, std::nullopt);
  }
  absl::StatusOr<ObjectView> Read(ObjectId id, ReadBuffer& buffer);
  [[nodiscard]] std::optional<ObjectView> Peek(ObjectId id) const;
  // Whether it has allocated, opened or freed the object in that slot.
  [[nodiscard]] bool Touches(ObjectId id) const {
    return buffers_.Find(id) != nullptr || (!deferred_.empty() && HasDeferred(id));
  }

  [[nodiscard]] uint64_t anchor(size_t index) const;
  // It cannot both add to an anchor and raise it.
  void ChangeAnchor(const AnchorChange& change);
  void AllowLargerSlots() { allow_larger_slots_ = true; }
  [[nodiscard]] bool HasLogRoom() const {
    return log_bytes_ < engine_.journal.max_record_bytes() / 2;
  }
  [[nodiscard]] uint64_t memory_bytes() const { return arena_.used_bytes() + log_bytes_; }

  void BeginNested() { ++nested_open_; }
  void EndNested() { --nested_open_; }
  void NoteNestedAbort() { nested_aborted_ = true; }

  absl::Status Commit(absl::FunctionRef<void()> before, absl::FunctionRef<void()> after);
  void Finish(bool committed);

  SlotCache& slots() { return slots_; }

 private:
  class Publisher;

  absl::Status ClaimObject(ObjectId id) {
    return engine_.conflicts ? engine_.conflicts->Claim(id, this) : absl::OkStatus();
  }
  // Calls `take` until it succeeds or nothing is left to reclaim.
  absl::Status Reclaiming(absl::FunctionRef<bool()> take);
  absl::StatusOr<Slot> TakeSlot(uint32_t size_class, bool may_take_free_chunk);
  absl::StatusOr<NewObject> AllocateSlot(uint32_t size_class, uint32_t size, uint32_t type,
                                         bool may_take_free_chunk);
  absl::StatusOr<NewObject> AllocateExtent(uint64_t size, uint32_t type);
  // Reads a slot, and gives one that is beyond repair a checksum and the state that says so.
  absl::Status ReadResealing(const Slot& slot, MutableBytes whole);
  absl::Status FreeSlot(const Slot& slot);
  absl::Status DeferFree(const Slot& slot, const absl::Status& unreadable);
  [[nodiscard]] bool HasDeferred(ObjectId id) const;
  // Null if the object is not in a slot. `range` is the part that will change, if that is known.
  absl::StatusOr<SlotBuffer*> OpenSlot(ObjectId id, std::optional<Range> range = std::nullopt);
  absl::StatusOr<ExtentBuffer*> OpenExtent(ObjectId id);
  SlotBuffer& Keep(const SlotBuffer& buffer, uint64_t changed_bytes);
  absl::Status SealAndCommit(CommitHooks& hooks);

  Engine& engine_;
  Volume& volume_;
  SlotCache slots_;
  Committer committer_;
  Arena arena_;
  SlotBuffers buffers_;
  std::map<ObjectId, ExtentBuffer> extents_;
  ChangeSet changes_;
  std::vector<FreedSlot> freed_;
  std::vector<Slot> deferred_;
  uint64_t log_bytes_ = 0;  // an upper bound
  uint64_t unverified_bytes_ = 0;
  uint32_t nested_open_ = 0;
  bool nested_aborted_ = false;
  bool allow_larger_slots_ = false;
};

}  // namespace pangolin
