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

absl::Status ReadToTheEnd(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read,
                          ReadProgress& progress, bool always_still) {
  constexpr int kMaxChanges = 4;
  for (int changes = 0;;) {
    absl::Status status;
    Obstacle obstacle;
    const auto run = [&](Reader& reader) { status = read(reader); };
    if (always_still || changes >= kMaxChanges) {
      store.HoldStill([&] { obstacle = ReadOnce(store, run, progress, true); });
    } else {
      obstacle = ReadOnce(store, run, progress, false);
    }
    if (!obstacle) return status;
    if (obstacle.kind == Obstacle::Kind::kDamage) {
      RepairObject(store, obstacle.id, progress);
    } else if (obstacle.kind == Obstacle::Kind::kSlice) {
      changes = 0;
    } else {
      ++changes;
      Backoff backoff;
      AwaitCommit(store, obstacle, backoff, false);
    }
  }
}

}  // namespace

Obstacle TryRead(Committed& store, absl::FunctionRef<void(Reader&)> read, ReadProgress& progress) {
  return ReadOnce(store, read, progress, false);
}

absl::Status Read(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read,
                  ReadProgress progress) {
  return ReadToTheEnd(store, read, progress, false);
}

absl::Status ReadStill(Committed& store, absl::FunctionRef<absl::Status(Reader&)> read) {
  ReadProgress progress;
  return ReadToTheEnd(store, read, progress, true);
}

void RepairObject(Committed& store, ObjectId id, ReadProgress& progress) {
  Backoff backoff;
  AwaitCommit(store, {Obstacle::Kind::kChange, id}, backoff, false);
  Repair& repair = progress.repairs[id];
  repair.time = store.locks().now();
  repair.object = store.pool().Read(id, repair.buffer);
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
