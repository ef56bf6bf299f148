// Atomic, durable changes to the objects of a pool.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/pool.h>

namespace pangolin {

class TransactionImpl;

// All changes are made to micro-buffers, which are verified copies in DRAM, and reach the pool
// only in Commit. A micro-buffer is valid until then. Writing past either end of one makes Commit
// fail with the pool unchanged.
//
// One thread uses a transaction at a time. Transactions on different threads run side by side, and
// take no locks on objects: their callers must keep them off each other's objects and anchors.
// PoolOptions::detect_conflicts, which debug builds turn on, catches a clash on an object.
//
// Making a Transaction begins one, and after Commit or Abort it begins again. It must not outlive
// its pool.
//
// A call that fails changes nothing. kNotFound means that the id names no object, kDataLoss that
// the object is beyond repair, and kResourceExhausted that the pool is full.
class Transaction {
 public:
  using Impl = TransactionImpl;

  explicit Transaction(Pool& pool);
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;
  ~Transaction();  // aborts

  // Begins a transaction within this one, which must outlive it. The two share their micro-buffers.
  // Committing the inner one only ends it, for good. Aborting it makes the outermost Commit fail
  // with kAborted, and so does leaving it open.
  Transaction Nest();

  // An object of more than kMaxSlotObjectBytes needs that much free space in one piece.
  absl::StatusOr<NewObject> Allocate(uint64_t size_bytes, uint32_t type);
  // Needs no free space. In a pool with checksums it works on an object that is beyond repair or
  // unreadable.
  absl::Status Free(ObjectId id);

  absl::StatusOr<std::span<std::byte>> Open(ObjectId id);
  // Opens part of an object. Copies and verifies only as much of a large one as the range needs.
  absl::StatusOr<std::span<std::byte>> AddRange(ObjectId id, uint64_t offset,
                                                uint64_t length_bytes);

  // Opens an object and gives it another size and type where it is. Added bytes are zero.
  // kOutOfRange if the size is past what its slot holds; see Pool::CapacityFor.
  absl::StatusOr<std::span<std::byte>> Reshape(ObjectId id, uint64_t size_bytes, uint32_t type);
  // Copies an object of up to kMaxSlotObjectBytes into a run that has room, and frees the old one.
  absl::StatusOr<ObjectId> Move(ObjectId id);

  // Pool::Get and Pool::Read, but for an object that has a micro-buffer here, they return that.
  absl::StatusOr<ObjectView> Get(ObjectId id);
  absl::StatusOr<ObjectView> Get(ObjectId id, uint64_t offset, uint64_t length_bytes);
  absl::StatusOr<ObjectView> Read(ObjectId id, ReadBuffer& buffer);
  // Its micro-buffer, if this transaction has allocated or opened it and it fits a slot.
  [[nodiscard]] std::optional<ObjectView> Peek(ObjectId id) const;

  [[nodiscard]] uint64_t anchor(size_t index) const;
  void SetAnchor(size_t index, uint64_t value);
  void SetRoot(ObjectId id) { SetAnchor(0, static_cast<uint64_t>(id)); }

  // Until the transaction ends, lets Allocate and Move use a larger slot when no right-sized one is
  // left.
  void AllowLargerSlots();

  // Whether the transaction is small enough to add an object to without a risk that its log
  // record overflows into the heap, which takes free space.
  [[nodiscard]] bool HasLogRoom() const;
  // About how much memory its micro-buffers take, with what Commit will need for the log record.
  [[nodiscard]] uint64_t memory_bytes() const;

  // Durable when it returns OK. After kUnavailable from a pool that is no longer Writable, the
  // outcome is unknown until it is opened again; after any other error nothing has changed.
  absl::Status Commit();
  // Calls `before` once the transaction is durable and before any reader can see it, and `after`
  // once all of it can be seen; or neither. They run with locks held, so they must not use the
  // pool, or a pointer into it, or wait for a thread that does. TryRead is the exception.
  absl::Status Commit(absl::FunctionRef<void()> before, absl::FunctionRef<void()> after);
  void Abort();

  // For the engine and its tests.
  [[nodiscard]] Impl& impl() const { return impl_; }

 private:
  enum class Role : uint8_t { kOutermost, kNested, kEndedNested };

  Transaction(Pool& pool, Impl& outer);

  Impl& impl_;
  Pool& pool_;
  Role role_ = Role::kOutermost;
};

}  // namespace pangolin
