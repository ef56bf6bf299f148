#include "engine/kv/workspace.h"

#include <algorithm>
#include <chrono>
#include <shared_mutex>
#include <utility>

namespace pangolin::kv {
namespace {

void SortUnique(std::vector<ObjectId>& ids) {
  std::ranges::sort(ids);
  ids.erase(std::unique(ids.begin(), ids.end()), ids.end());
}

}  // namespace

Workspace::Workspace(Pool& store_pool, std::function<uint64_t()> clock,
                     std::function<void(int64_t)> on_clock_step)
    : clock_(std::move(clock)),
      on_clock_step_(std::move(on_clock_step)),
      pool(store_pool),
      transaction(pool),
      reader(pool, shared_, buffers_, &transaction),
      tree(transaction, reader) {}

uint64_t Workspace::Now() {
  const uint64_t now =
      clock_ ? clock_()
             : std::chrono::system_clock::now().time_since_epoch() / std::chrono::milliseconds(1);
  uint64_t latest = latest_millis_;
  while (latest < now && !latest_millis_.compare_exchange_weak(latest, now)) {
  }
  const bool behind = latest > now + 1000;
  if (behind_ != behind && behind_.exchange(behind) != behind && behind && on_clock_step_) {
    on_clock_step_(static_cast<int64_t>(now - latest));
  }
  return std::max(latest, now);
}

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

absl::Status Workspace::Commit() {
  std::vector<ObjectId>& changed = tree.changed_inner_nodes();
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
  changed.clear();
  shared_.write_millis = kNever;
  return status;
}

void Workspace::Abort() {
  transaction.Abort();
  snapshots.EndTransaction(false);
  tally.EndTransaction(false);
  tree.changed_inner_nodes().clear();
  shared_.write_millis = kNever;
}

}  // namespace pangolin::kv
