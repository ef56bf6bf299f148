#include "engine/kv/read/reading.h"

#include <utility>

namespace pangolin::kv {
namespace {

Obstacle ReadOnce(Committed& store, absl::FunctionRef<void(Reader&)> read, ReadProgress& progress,
                  bool is_still) {
  thread_local ReadBuffers buffers;
  const Graveyard::Pin pin(store.graveyard());
  Reader reader(store, buffers, is_still ? ObjectLocks::kAnyTime : store.locks().now(), progress);
  read(reader);
  reader.End();
  return reader.TakeObstacle();
}

void RepairObject(Committed& store, ObjectId id, ReadProgress& progress) {
  Backoff backoff;
  AwaitCommit(store, {Obstacle::Kind::kChange, id}, backoff, false);
  Repair& repair = progress.repairs[id];
  repair.time = store.locks().now();
  repair.object = store.pool().Read(id, repair.buffer);
}

}  // namespace

bool ReadThrough(Committed& store, absl::FunctionRef<void(Reader&)> read, ReadProgress& progress,
                 Patience patience) {
  constexpr int kMaxTriesInVain = 4;
  const bool is_brief = patience == Patience::kBrief;
  progress.is_brief = is_brief;
  for (int in_vain = 0;;) {
    Obstacle obstacle;
    if (patience != Patience::kStill && in_vain < kMaxTriesInVain) {
      obstacle = ReadOnce(store, read, progress, false);
    } else if (is_brief) {
      return false;
    } else {
      store.HoldStill([&] { obstacle = ReadOnce(store, read, progress, true); });
    }
    if (!obstacle) return true;
    if (obstacle.kind == Obstacle::Kind::kCold) return false;
    if (std::exchange(progress.advanced, false)) in_vain = 0;
    if (obstacle.kind == Obstacle::Kind::kDamage) {
      if (is_brief) return false;
      RepairObject(store, obstacle.id, progress);
    } else if (obstacle.kind != Obstacle::Kind::kSlice) {
      ++in_vain;
      if (Backoff backoff; !AwaitCommit(store, obstacle, backoff, is_brief)) return false;
    }
  }
}

absl::Status Read(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read,
                  Patience patience) {
  absl::Status status;
  ReadProgress progress;
  ReadThrough(
      store, [&](Reader& reader) { status = read(reader); }, progress, patience);
  return status;
}

bool AwaitCommit(Committed& store, Obstacle obstacle, Backoff& backoff, bool may_give_up) {
  const auto is_over = [&] {
    if (obstacle.kind == Obstacle::Kind::kClaim && store.locks().IsClaimed(obstacle.id))
      return false;
    if (obstacle.kind == Obstacle::Kind::kRenewal && store.renewals().Contains(obstacle.id)) {
      return false;
    }
    return store.locks().CatchUp(obstacle.id);
  };
  while (!is_over()) {
    if (may_give_up && backoff.is_long()) return false;
    backoff.Wait();
  }
  return true;
}

}  // namespace pangolin::kv
