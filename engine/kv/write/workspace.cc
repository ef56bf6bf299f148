#include "engine/kv/write/workspace.h"

#include <algorithm>
#include <shared_mutex>
#include <utility>

namespace pangolin::kv {
namespace {

void SortUnique(std::vector<ObjectId>& ids) {
  std::ranges::sort(ids);
  ids.erase(std::unique(ids.begin(), ids.end()), ids.end());
}

}  // namespace

StoreClock::Saved SavedTime(const Pool& pool) {
  if (pool.anchor(kExpiringCountAnchor) == 0) return {};
  return {pool.anchor(kTimeAnchor), static_cast<int64_t>(pool.anchor(kTimeOffsetAnchor)),
          pool.anchor(kBootAnchor), static_cast<int64_t>(pool.anchor(kBootOffsetAnchor))};
}

Workspace::Workspace(Pool& store_pool, const StoreOptions& options)
    : shared_{.clock = StoreClock({.wall_millis = options.clock, .on_step = options.on_clock_step},
                                  SavedTime(store_pool))},
      pool(store_pool),
      transaction(pool),
      reader(pool, shared_, buffers_, &transaction),
      tree(kKeyTree, transaction, reader, changed_inner_nodes_),
      expiry(transaction, reader, changed_inner_nodes_) {}

void Workspace::FillCache(std::vector<ObjectId>& ids) {
  SortUnique(ids);
  for (const ObjectId id : ids) shared_.cache.Load(pool, id);
  ids.clear();
}

std::optional<ObjectId> Workspace::TryRead(absl::FunctionRef<void(Reader&)> read,
                                           PartialValue& partial) {
  thread_local ReadBuffers buffers;
  Reader optimist(pool, shared_, buffers, nullptr);
  partial.paused = false;
  optimist.SliceInto(&partial);
  {
    const std::shared_lock shared(publishing_);
    read(optimist);
  }
  if (!buffers.uncached.empty()) {
    if (const std::unique_lock lock(writing, std::try_to_lock); lock) {
      const std::scoped_lock exclusive(publishing_);
      FillCache(buffers.uncached);
    }
    buffers.uncached.clear();
  }
  return optimist.stumbled_on();
}

absl::Status Workspace::Read(absl::FunctionRef<absl::Status(Reader&)> read, PartialValue partial) {
  constexpr int kMaxRepairs = 8;
  for (int repairs = 0; repairs < kMaxRepairs;) {
    absl::Status status;
    const std::optional<ObjectId> damaged =
        TryRead([&](Reader& some) { status = read(some); }, partial);
    if (!damaged) return status;
    if (partial.paused) continue;
    ReadBuffer buffer;
    if (!pool.Read(*damaged, buffer).ok()) break;
    ++repairs;
  }
  // The object is lost, or has been freed since. Only with the writer stopped can a read tell.
  const std::scoped_lock lock(writing);
  absl::Status status = read(reader);
  Abort();
  return status;
}

void Workspace::SetDoubts(Doubts doubts) {
  snapshots.NoteDoubts(doubts);
  const std::scoped_lock exclusive(publishing_);
  shared_.doubts = std::move(doubts);
}

void Workspace::ClearCache() {
  const std::scoped_lock exclusive(publishing_);
  shared_.cache = NodeCache();
}

uint64_t Workspace::BeginWrite() {
  shared_.write_millis = 0;  // first, so that a reader who misses this has read the clock earlier
  return shared_.write_millis = Now();
}

void Workspace::SaveTime(uint64_t now_millis) {
  if (transaction.anchor(kExpiringCountAnchor) == 0) return;
  const auto save = [&](size_t anchor, uint64_t value) {
    if (transaction.anchor(anchor) != value) transaction.SetAnchor(anchor, value);
  };
  const StoreClock::Saved time = shared_.clock.ToSave(now_millis);
  save(kTimeAnchor, time.floor_millis);
  save(kTimeOffsetAnchor, static_cast<uint64_t>(time.offset_millis));
  save(kBootAnchor, time.boot);
  save(kBootOffsetAnchor, static_cast<uint64_t>(time.boot_offset_millis));
}

absl::Status Workspace::SaveClockStep() {
  const uint64_t now_millis = Now();
  if (SavedTime(pool).offset_millis == clock_offset_millis()) return absl::OkStatus();
  SaveTime(now_millis);
  return Commit();
}

absl::Status Workspace::Commit() {
  std::vector<ObjectId>& changed = changed_inner_nodes_;
  bool published = false;
  const auto refresh_cache = [&] {
    published = true;
    tally.EndTransaction(true);
    std::erase_if(changed, [&](ObjectId id) { return shared_.cache.Find(id) == nullptr; });
    FillCache(changed);
    FillCache(buffers_.uncached);
    publishing_.unlock();
  };
  absl::Status status = transaction.Commit([&] { publishing_.lock(); }, refresh_cache);
  snapshots.EndTransaction(published);
  tally.EndTransaction(false);
  reader.SetAuditing(false);
  changed.clear();
  shared_.write_millis = kNever;
  return status;
}

void Workspace::Abort() {
  transaction.Abort();
  snapshots.EndTransaction(false);
  tally.EndTransaction(false);
  reader.SetAuditing(false);
  changed_inner_nodes_.clear();
  shared_.write_millis = kNever;
}

}  // namespace pangolin::kv
