#include "engine/kv/history/membership.h"

#include <algorithm>
#include <utility>

#include "engine/base/bytes.h"
#include "engine/base/status.h"
#include "engine/tx/transaction_impl.h"

namespace pangolin::kv {

void Membership::Load() {
  if (!exists()) return;
  state_.start.block = kNoLog;
  ReadBuffer buffer;
  const absl::StatusOr<ObjectView> object =
      pool_.Read(ObjectId{pool_.anchor(kMemberAnchor)}, buffer);
  if (absl::IsUnavailable(object.status())) obstacle_ = object.status();
  has_slot_ = absl::IsDataLoss(object.status());
  if (!object.ok() || object->type != kMemberType || object->bytes.size() != kMemberBytes) return;
  has_slot_ = true;
  const auto header = LoadAs<MemberHeader>(object->bytes.data());
  state_ = {{header.start_block, 0, header.start_tag},
            std::string(AsText(object->bytes).substr(sizeof header, header.note_bytes))};
}

Membership::State Membership::state() const {
  const std::scoped_lock lock(mutex_);
  return state_;
}

Position Membership::start() const {
  const std::scoped_lock lock(mutex_);
  return state_.start;
}

// In place if it can be, since the pool may be full.
absl::Status Membership::Commit(Transaction& transaction, State state) {
  PGL_RETURN_IF_ERROR(obstacle_);
  PGL_CHECK(sizeof(MemberHeader) + state.note.size() <= kMemberBytes);
  NewObject object{ObjectId{pool_.anchor(kMemberAnchor)}};
  if (has_slot_) {
    PGL_ASSIGN_OR_RETURN(object.bytes,
                         transaction.impl().Overwrite(object.id, kMemberBytes, kMemberType));
  } else {
    PGL_ASSIGN_OR_RETURN(object, transaction.Allocate(kMemberBytes, kMemberType));
    transaction.SetAnchor(kMemberAnchor, OffsetOf(object.id));
  }
  std::ranges::fill(object.bytes, std::byte{});
  StoreAs(object.bytes.data(), MemberHeader{state.start.block, state.start.tag,
                                            static_cast<uint32_t>(state.note.size())});
  CopyTo(&object.bytes[sizeof(MemberHeader)], AsBytes(state.note));
  PGL_RETURN_IF_ERROR(transaction.Commit());
  has_slot_ = true;
  const std::scoped_lock lock(mutex_);
  state_ = std::move(state);
  return absl::OkStatus();
}

}  // namespace pangolin::kv
