// The public face of a transaction.
#include <utility>

#include <pangolin/transaction.h>

#include "engine/pool/pool_impl.h"
#include "engine/tx/transaction_impl.h"

namespace pangolin {

Transaction::Transaction(Pool& pool)
    : impl_(pool.impl().engine->AcquireTransaction()), pool_(pool) {}

Transaction::Transaction(Pool& pool, Impl& outer)
    : impl_(outer), pool_(pool), role_(Role::kNested) {
  impl_.BeginNested();
}

Transaction::~Transaction() {
  if (role_ != Role::kEndedNested) Abort();
  if (role_ == Role::kOutermost) pool_.impl().engine->ReleaseTransaction(impl_);
}

Transaction Transaction::Nest() { return {pool_, impl_}; }

absl::StatusOr<NewObject> Transaction::Allocate(uint64_t size_bytes, uint32_t type) {
  return impl_.Allocate(size_bytes, type);
}

absl::Status Transaction::Free(ObjectId id) { return impl_.Free(id); }

absl::StatusOr<std::span<std::byte>> Transaction::Open(ObjectId id) {
  return impl_.Open(id, std::nullopt);
}

absl::StatusOr<std::span<std::byte>> Transaction::AddRange(ObjectId id, uint64_t offset,
                                                           uint64_t length_bytes) {
  return impl_.Open(id, Range{offset, length_bytes});
}

absl::StatusOr<std::span<std::byte>> Transaction::Reshape(ObjectId id, uint64_t size_bytes,
                                                          uint32_t type) {
  return impl_.Reshape(id, size_bytes, type);
}

absl::StatusOr<ObjectId> Transaction::Move(ObjectId id) { return impl_.Move(id); }

absl::StatusOr<ObjectView> Transaction::Get(ObjectId id) { return impl_.Get(id); }

absl::StatusOr<ObjectView> Transaction::Get(ObjectId id, uint64_t offset, uint64_t length_bytes) {
  return impl_.Get(id, Range{offset, length_bytes});
}

absl::StatusOr<ObjectView> Transaction::Read(ObjectId id, ReadBuffer& buffer) {
  return impl_.Read(id, buffer);
}

std::optional<ObjectView> Transaction::Peek(ObjectId id) const { return impl_.Peek(id); }

uint64_t Transaction::anchor(size_t index) const { return impl_.anchor(index); }

void Transaction::SetAnchor(size_t index, uint64_t value) {
  impl_.ChangeAnchor({AnchorChange::Kind::kSet, index, value});
}

void Transaction::AllowLargerSlots() { impl_.AllowLargerSlots(); }

bool Transaction::HasLogRoom() const { return impl_.HasLogRoom(); }

uint64_t Transaction::memory_bytes() const { return impl_.memory_bytes(); }

absl::Status Transaction::Commit() {
  return Commit([] {}, [] {});
}

absl::Status Transaction::Commit(absl::FunctionRef<void()> before,
                                 absl::FunctionRef<void()> after) {
  if (role_ == Role::kOutermost) return impl_.Commit(before, after);
  if (std::exchange(role_, Role::kEndedNested) == Role::kEndedNested) {
    return absl::FailedPreconditionError("a nested transaction ends only once");
  }
  impl_.EndNested();
  return absl::OkStatus();
}

void Transaction::Abort() {
  if (role_ == Role::kOutermost) {
    impl_.Finish(false);
  } else {
    if (std::exchange(role_, Role::kEndedNested) == Role::kNested) impl_.EndNested();
    impl_.NoteNestedAbort();
  }
}

}  // namespace pangolin
