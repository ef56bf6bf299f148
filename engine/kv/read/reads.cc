#include "engine/kv/read/reads.h"

#include <utility>

#include "engine/base/status.h"
#include "engine/kv/read/reading.h"

namespace pangolin::kv {
namespace {

absl::Status ReadOperations(Reader& reader, const Request& request, const Hint* hint,
                            LazyTime& time) {
  PGL_RETURN_IF_ERROR(request.Wanted());
  for (size_t index = 0; index < request.count; ++index) {
    // Every slice runs the request from its start, and would repeat the operations before this one.
    if (index > 0) reader.StopSlicing();
    PGL_RETURN_IF_ERROR(RunRead(reader, request, index, hint, time));
  }
  return absl::OkStatus();
}

// Runs requests until one meets an obstacle, and returns how many came before it.
size_t ReadWindow(Reader& reader, std::span<const Request> requests) {
  LazyTime time(reader.clock());
  // Several keys are of one moment only if its time was read before any of them.
  if (requests.size() > 1 || requests[0].count > 1) time.Renew();
  Window window;
  size_t done = 0;
  do {
    const Request& request = requests[done];
    const absl::Status status =
        ReadOperations(reader, request, window.HintFor(reader, requests.subspan(done)), time);
    if (reader.stumbled()) {
      request.Reset();
      break;
    }
    if (!status.ok()) request.Fail(status);
  } while (++done < window.size());
  return done;
}

// Leaves in `progress` and `obstacle` what it knows of the request at which it stops.
size_t ReadWithoutWaiting(Committed& store, std::span<const Request> requests,
                          ReadProgress& progress, Obstacle& obstacle) {
  constexpr int kMaxTriesInVain = 4;
  size_t done = 0;
  for (int tries = 0; done < requests.size() && tries < kMaxTriesInVain;) {
    size_t some = 0;
    obstacle = TryRead(
        store, [&](Reader& reader) { some = ReadWindow(reader, requests.subspan(done)); },
        progress);
    done += some;
    tries = some > 0 || obstacle.kind == Obstacle::Kind::kSlice ? 0 : tries + 1;
    if (obstacle.kind == Obstacle::Kind::kDamage) break;
    if (!obstacle || obstacle.kind == Obstacle::Kind::kSlice) continue;
    if (Backoff backoff; !AwaitCommit(store, obstacle, backoff, true)) break;
  }
  return done;
}

}  // namespace

void RunReads(Committed& store, std::span<const Request> requests) {
  while (!requests.empty()) {
    ReadProgress progress;
    Obstacle obstacle;
    requests = requests.subspan(ReadWithoutWaiting(store, requests, progress, obstacle));
    if (requests.empty()) break;
    if (obstacle.kind == Obstacle::Kind::kDamage) RepairObject(store, obstacle.id, progress);
    const auto read_first = [&](Reader& reader) {
      ReadWindow(reader, requests.first(1));
      return absl::OkStatus();  // any error is in its result
    };
    Read(store, read_first, std::move(progress)).IgnoreError();
    requests = requests.subspan(1);
  }
}

size_t TryReads(Committed& store, std::span<const Request> requests) {
  ReadProgress progress;
  Obstacle obstacle;
  return ReadWithoutWaiting(store, requests, progress, obstacle);
}

}  // namespace pangolin::kv
