#include "engine/kv/write/workspace.h"

#include <algorithm>

#include "engine/base/status.h"
#include "engine/tx/transaction_impl.h"

namespace pangolin::kv {

Workspace::Workspace(Committed& store, Coordinator& coordinator, size_t seat)
    : store_(store),
      coordinator_(coordinator),
      seat_(seat),
      transaction_(store.pool()),
      claims_(store.locks(), seat),
      reader_(store, buffers_, transaction_, claims_),
      recorder_(store.pool(), coordinator.history(), is_serial()) {}

void Workspace::Begin() {
  if (is_serial()) return;
  coordinator_.PrefetchVersions();
  pin_.emplace(store_.graveyard());
  reader_.Begin(store_.locks().now());
}

absl::Status Workspace::Claim(ObjectId id, Claims::Purpose purpose) {
  if (!claims_.TryTake(id, purpose)) return reader_.Stumble(Obstacle::Kind::kClaim, id);
  if (store_.locks().IsUnchanged(id, reader_.since()) || transaction_.impl().Touches(id)) {
    return absl::OkStatus();
  }
  return reader_.Stumble(Obstacle::Kind::kChange, id);
}

// A new object is claimed too, since a stale guess may lead a reader to its slot.
absl::StatusOr<NewObject> Workspace::Allocate(uint64_t size_bytes, uint32_t type) {
  PGL_ASSIGN_OR_RETURN(const NewObject object, transaction_.Allocate(size_bytes, type));
  PGL_RETURN_IF_ERROR(Claim(object.id, Claims::Purpose::kChange));
  return object;
}

absl::StatusOr<MutableBytes> Workspace::Open(ObjectId id) {
  PGL_RETURN_IF_ERROR(Claim(id, Claims::Purpose::kChange));
  return transaction_.Open(id);
}

std::optional<ObjectView> Workspace::TryOpenClaimed(ObjectId id) {
  return transaction_.impl().TryOpen(id);
}

absl::StatusOr<MutableBytes> Workspace::Reshape(ObjectId id, uint64_t size_bytes, uint32_t type) {
  PGL_RETURN_IF_ERROR(Claim(id, Claims::Purpose::kChange));
  return transaction_.Reshape(id, size_bytes, type);
}

absl::StatusOr<ObjectId> Workspace::Move(ObjectId id) {
  PGL_RETURN_IF_ERROR(Claim(id, Claims::Purpose::kChange));
  PGL_ASSIGN_OR_RETURN(const ObjectId moved, transaction_.Move(id));
  PGL_RETURN_IF_ERROR(Claim(moved, Claims::Purpose::kChange));
  return moved;
}

absl::Status Workspace::Free(ObjectId id) {
  PGL_RETURN_IF_ERROR(Claim(id, Claims::Purpose::kChange));
  return transaction_.Free(id);
}

void Workspace::SetAnchor(size_t index, uint64_t value) {
  if (Claim(IdOfAnchor(index), Claims::Purpose::kChange).ok()) transaction_.SetAnchor(index, value);
}

void Workspace::AddToAnchor(size_t index, int64_t change) {
  transaction_.impl().ChangeAnchor(
      {AnchorChange::Kind::kAdd, index, static_cast<uint64_t>(change)});
}

void Workspace::RaiseAnchor(size_t index, uint64_t value) {
  transaction_.impl().ChangeAnchor({AnchorChange::Kind::kRaise, index, value});
}

uint64_t Workspace::ReserveVersions(uint64_t needed, uint64_t likely) {
  if (versions_left_ < needed) {
    versions_left_ = std::max(needed, likely);
    next_version_ = coordinator_.DrawVersions(versions_left_);
  }
  return next_version_;
}

uint64_t Workspace::TakeVersion() {
  PGL_CHECK(versions_left_ > 0);
  --versions_left_;
  return next_version_++;
}

void Workspace::SaveTime(LazyTime& time) {
  if (anchor(kExpiringCountAnchor) == 0) return;
  const StoreClock::Saved saved = store_.clock().ToSave(time.millis());
  // Another writer may have saved a later time. One that is still to come is left from before the
  // store last had no keys that expire.
  if (const uint64_t floor = anchor(kTimeAnchor); floor < saved.floor_millis) {
    RaiseAnchor(kTimeAnchor, saved.floor_millis);
  } else if (floor > saved.floor_millis && floor > Now()) {
    SetAnchor(kTimeAnchor, saved.floor_millis);
  }
  const auto save = [&](size_t index, uint64_t value) {
    if (anchor(index) != value) SetAnchor(index, value);
  };
  save(kTimeOffsetAnchor, static_cast<uint64_t>(saved.offset_millis));
  save(kBootAnchor, saved.boot);
  save(kBootOffsetAnchor, static_cast<uint64_t>(saved.boot_offset_millis));
}

absl::Status Workspace::Record(const Mirror& mirror) {
  if (mirror.first == mirror.end) return absl::OkStatus();
  return history().ring().WriteEnds(transaction_,
                                    {mirror.first, mirror.tag, mirror.entry_bytes, mirror.bytes},
                                    mirror.end - mirror.first);
}

void Workspace::NoteRenewal(ObjectId record) {
  if (store_.renewals().Add(record)) renewals_.push_back(record);
}

void Workspace::NoteChange(std::string_view key, const std::optional<RecordView>& record) {
  for (Observer* observer : coordinator_.observers()) {
    observer->BeforeChange(seat_, reader_, key, record);
  }
}

void Workspace::NoteRelink(std::string_view key, Link from, Link to) {
  for (Observer* observer : coordinator_.observers()) observer->OnRelink(seat_, key, from, to);
}

// Before the commit, so that it holds no lock for this.
void Workspace::CopyInnerNodes() {
  const auto id_of = [](const auto& node) { return node.first; };
  std::ranges::sort(inner_nodes_, {}, id_of);
  inner_nodes_.erase(std::ranges::unique(inner_nodes_, {}, id_of).begin(), inner_nodes_.end());
  for (auto& [id, copy] : inner_nodes_) {
    const std::optional<ObjectView> object = Peek(id);
    if (object && store_.nodes().Find(id) != nullptr) copy = CachedNode::Make(id, *object);
  }
}

absl::Status Workspace::Commit() {
  if (reader_.stumbled()) {
    Abort();
    return absl::InternalError("another writer was in the way");
  }
  if (absl::Status recorded = recorder_.Prepare(transaction_); !recorded.ok()) {
    Abort();
    return recorded;
  }
  if (!inner_nodes_.empty()) CopyInnerNodes();
  bool published = false;
  const auto before = [&] {
    store_.EnterToPublish(seat_);
    claims_.BeginPublish();
    recorder_.Publish();
  };
  const auto after = [&] {
    published = true;
    FinishPublishing();
    store_.LeaveAfterPublish(seat_);
  };
  absl::Status status = transaction_.Commit(before, after);
  End(published);
  // A restore or an audit may have put it ahead.
  if (is_serial()) coordinator_.SkipVersionsTo(pool().anchor(kVersionAnchor));
  return status;
}

void Workspace::FinishPublishing() {
  for (Observer* observer : coordinator_.observers()) observer->OnPublish(seat_);
  for (auto& [id, copy] : inner_nodes_) store_.nodes().Replace(id, std::move(copy));
  EndRenewals();
  claims_.EndPublish();
}

void Workspace::Abort() {
  transaction_.Abort();
  End(false);
}

void Workspace::EndRenewals() {
  if (!renewals_.empty()) store_.renewals().Remove(renewals_);
  renewals_.clear();
}

void Workspace::End(bool published) {
  EndRenewals();
  claims_.Release();
  recorder_.End(published);
  for (Observer* observer : coordinator_.observers()) observer->OnEnd(seat_, published);
  inner_nodes_.clear();
  versions_left_ = 0;
  reader_.TakeObstacle();
  reader_.End();
  pin_.reset();
}

}  // namespace pangolin::kv
