#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <mutex>
#include <utility>

#include <pangolin/internal/replica.h>

#include "engine/base/status.h"
#include "engine/kv/backup/copier.h"
#include "engine/kv/read/scan.h"
#include "engine/kv/replica/applier.h"
#include "engine/kv/replica/log_cutter.h"
#include "engine/kv/replica/log_reader.h"
#include "engine/kv/write/relocation.h"

namespace pangolin {

class Replica::Impl final : public kv::KeyMender {
 public:
  Impl(Store::Impl& own_store, Hooks own_hooks)
      : store(own_store),
        hooks(std::move(own_hooks)),
        log(store.committed, store.history),
        floor_millis(kv::SavedTime(*store.pool).floor_millis),
        least_millis(floor_millis) {}

  absl::Status Mend(std::string_view key, const absl::Status& loss, bool has_lock) override {
    std::unique_lock lock(store.serial, std::defer_lock);
    if (!has_lock) lock.lock();
    const kv::KeyRange only = kv::KeyRange::Only(key);
    ScanCursor cursor{{.start_key = only.first, .end_key = only.end}};
    absl::Status read = kv::ListRecords(store.committed, cursor, 0, false).status();
    if (!kv::IsLostOrUnreadable(read)) return read;
    const absl::StatusOr<RecordPage> page = hooks.fetch({only.first, only.end}, log.head());
    if (absl::IsDataLoss(page.status())) return loss;
    PGL_RETURN_IF_ERROR(page.status());
    // A key in doubt that is really absent cannot be written down. Another node takes over then.
    if (!page->records.empty() && kv::PutRecord(store, page->records[0]).ok()) {
      return absl::OkStatus();
    }
    return absl::UnavailableError("this node has lost keys that another has; try again");
  }

  absl::Status RaiseVersion(uint64_t version) {
    if (version <= store.pool->anchor(kv::kVersionAnchor)) return absl::OkStatus();
    store.serial.RaiseAnchor(kv::kVersionAnchor, version);
    return store.serial.Commit();
  }

  Store::Impl& store;
  const Hooks hooks;
  const kv::LogReader log;
  std::atomic<uint64_t> floor_millis;
  std::mutex time_mutex;
  uint64_t least_millis;  // the floor, or what is being saved as that
};

Replica::Replica(Store& store, Hooks hooks)
    : impl_(std::make_unique<Impl>(store.impl(), std::move(hooks))) {
  Limit({});
  Follow(absl::UnavailableError("this node is not the primary"));
  store.impl().committed.SetMender(impl_.get());
}

Replica::~Replica() {
  Follow(absl::UnavailableError("the server is stopping"));
  impl_->store.committed.SetMender(nullptr);
}

LogPosition Replica::head() const { return impl_->log.head(); }

uint64_t Replica::published() const { return impl_->store.history.feed().published(); }

uint64_t Replica::expired_millis() const { return impl_->store.committed.clock().expired_millis(); }

uint64_t Replica::floor_millis() const { return impl_->floor_millis; }

uint64_t Replica::time_millis() const { return impl_->store.committed.clock().Now(); }

uint64_t Replica::last_version() const { return impl_->store.pool->anchor(kv::kVersionAnchor); }

uint64_t Replica::history_blocks() const {
  return impl_->store.history.feed().status().history_bytes / kv::kBlockBytes;
}

bool Replica::has_doubts() const { return impl_->store.committed.has_doubts(); }

bool Replica::has_nameless_loss() const {
  const kv::Graveyard::Pin pin(impl_->store.committed.graveyard());
  return !impl_->store.committed.doubts().lost.empty();
}

void Replica::Limit(const Limits& limits) { impl_->store.history.feed().leash().Set(limits); }

void Replica::StopWrites(const absl::Status& why) {
  impl_->store.history.feed().leash().Refuse(why);
}

void Replica::FollowTime(uint64_t millis) {
  kv::StoreClock& clock = impl_->store.committed.clock();
  const std::scoped_lock lock(impl_->time_mutex);
  millis = std::max(millis, impl_->least_millis);
  if (std::abs(static_cast<int64_t>(clock.Now() - millis)) >= kv::StoreClock::kLeastStepMillis) {
    clock.Set(millis);
  }
}

absl::Status Replica::RaiseFloor(uint64_t millis) {
  if (millis <= impl_->floor_millis) return absl::OkStatus();
  kv::StoreClock& clock = impl_->store.committed.clock();
  {
    const std::scoped_lock lock(impl_->time_mutex);
    impl_->least_millis = std::max(millis, impl_->least_millis);
    if (clock.Now() < millis) clock.Set(millis);
  }
  kv::SerialWorkspace& space = impl_->store.serial;
  const std::scoped_lock lock(space);
  kv::LazyTime time(clock);
  space.SaveTime(time);
  PGL_RETURN_IF_ERROR(space.Commit());
  impl_->floor_millis = millis;
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> Replica::AwaitPublished() const {
  const uint64_t end = published();
  PGL_RETURN_IF_ERROR(impl_->store.history.feed().AwaitPublished().status());
  return end;
}

absl::Status Replica::ReadLog(LogPosition after, size_t max_bytes,
                              std::vector<ShippedEntry>& entries) const {
  return impl_->log.Read(after, max_bytes, entries);
}

std::optional<LogPosition> Replica::LastUpTo(LogPosition limit) const {
  return impl_->log.LastUpTo(limit);
}

absl::StatusOr<RecordPage> Replica::ReadPage(const KeySpan& span, size_t max_bytes,
                                             bool mends) const {
  ScanCursor cursor{{.start_key = span.first, .end_key = span.end}};
  RecordPage page{span};
  PGL_ASSIGN_OR_RETURN(page.records,
                       kv::ListRecords(impl_->store.committed, cursor, max_bytes, mends));
  if (!cursor.done) page.span.end = cursor.last_key.value_or("") + '\0';
  return page;
}

absl::Status Replica::Mend(std::string_view key) {
  return impl_->Mend(key, absl::DataLossError("no other node has the key"), false);
}

void Replica::WhilePaused(absl::FunctionRef<void(LogPosition)> work) {
  const std::scoped_lock lock(impl_->store.serial);
  work(head());
}

absl::StatusOr<std::string> Replica::NoteOf(Store& store) {
  const kv::Membership& membership = store.impl().history.membership();
  PGL_RETURN_IF_ERROR(membership.obstacle());
  return membership.state().note;
}

absl::Status Replica::SaveNote(std::string_view note) {
  kv::Membership& membership = impl_->store.history.membership();
  const std::scoped_lock lock(impl_->store.serial);
  PGL_CHECK(membership.exists());
  Transaction transaction(*impl_->store.pool);
  return membership.Commit(transaction, {membership.start(), std::string(note)});
}

absl::Status Replica::ResizeHistory(uint64_t size_bytes) {
  Store::Impl& store = impl_->store;
  absl::Status status;
  store.auditor.Exclude([&] {
    const std::scoped_lock lock(store.serial);
    status = store.history.Resize(size_bytes, [&](uint64_t bytes) {
      return kv::Compact(store.serial, store.expiry, bytes).status();
    });
  });
  return status;
}

void Replica::Follow(const absl::Status& why) {
  StopWrites(why);
  const std::scoped_lock lock(impl_->store.serial);
  impl_->store.history.feed().StopLeading();
}

// A deposed primary may hold versions that were never shown, and it takes in keys of this epoch
// before it has dropped them all.
absl::Status Replica::Lead(uint32_t tag) {
  constexpr uint64_t kVersionLeap = uint64_t{1} << 30;
  Store::Impl& store = impl_->store;
  const std::scoped_lock lock(store.serial);
  PGL_RETURN_IF_ERROR(impl_->RaiseVersion(last_version() + kVersionLeap));
  store.history.feed().Lead(tag, impl_->hooks.on_entry);
  return absl::OkStatus();
}

absl::Status Replica::RaiseVersion(uint64_t version) {
  const std::scoped_lock lock(impl_->store.serial);
  return impl_->RaiseVersion(version);
}

absl::Status Replica::SkipVersions() { return RaiseVersion(kv::FarPast(last_version())); }

absl::Status Replica::Append(std::span<const ShippedEntry> entries) {
  const std::scoped_lock lock(impl_->store.serial);
  return kv::AppendEntries(impl_->store, entries);
}

absl::Status Replica::Merge(const RecordPage& page, std::span<const ShippedEntry> newer) {
  const std::scoped_lock lock(impl_->store.serial);
  return kv::MergePage(impl_->store, page, newer);
}

absl::StatusOr<std::vector<std::string>> Replica::Rewind(LogPosition limit) {
  const std::scoped_lock lock(impl_->store.serial);
  return kv::RewindLog(impl_->store, limit);
}

absl::Status Replica::Restart(LogPosition head) {
  const std::scoped_lock lock(impl_->store.serial);
  return kv::RestartLog(impl_->store, head);
}

}  // namespace pangolin
