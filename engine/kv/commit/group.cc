#include "engine/kv/commit/group.h"

#include <algorithm>

namespace pangolin::kv {
namespace {

// Its next run fails before it changes anything.
bool IsNewlyAbandoned(const Request& request) {
  return request.batch->abandoned && request.results()[0].status.ok() && !request.Wanted().ok();
}

uint64_t CountPuts(std::span<const Request> requests) {
  uint64_t puts = 0;
  for (const Request& request : requests) {
    puts += std::ranges::count(request.operations(), Operation::Kind::kPut, &Operation::kind);
  }
  return puts;
}

}  // namespace

size_t Group::Fill(std::span<const Request> requests, size_t limit, bool& spoiled,
                   Obstacle& obstacle) {
  mutator_.Begin();
  Reader& reader = space_.reader();
  // Parallel writers draw their versions once, or they would fight over the counter.
  Mutator::Options options{.likely_puts =
                               space_.is_serial() ? 0 : CountPuts(requests.first(limit))};
  for (size_t done = 0; done < limit; ++done) {
    const Request& request = requests[done];
    if (HasLargePut(request) || (done > 0 && !mutator_.HasRoom())) return done;
    options.hint = window_.HintFor(reader, requests.subspan(done));
    const absl::Status status = mutator_.Run(request, options);
    if (reader.stumbled() ||
        (!status.ok() && (mutator_.changed() || MayBeMended(space_.store(), request, status)))) {
      obstacle = reader.TakeObstacle();
      spoiled = mutator_.changed();
      request.Reset();
      return done;
    }
    if (!status.ok()) request.Fail(status);
  }
  return limit;
}

// A transaction cannot be undone in part. So when a request spoils it, those before that one run
// again without it.
Group::Outcome Group::Run(std::span<const Request> requests, size_t limit) {
  for (Obstacle obstacle;;) {
    bool spoiled = false;
    limit = Fill(requests, limit, spoiled, obstacle);
    const std::span<const Request> group = requests.first(limit);
    if (group.empty() || spoiled || std::ranges::any_of(group, IsNewlyAbandoned)) {
      space_.Abort();
      if (group.empty()) return {.alone = 1, .obstacle = obstacle};
      for (const Request& request : group) request.Reset();
      continue;
    }
    const absl::Status committed = space_.Commit();
    if (committed.ok()) return {.done = limit, .obstacle = obstacle};
    // The commit may be there after a restart, and each answer of the group rests on all of it.
    if (const absl::Status writable = space_.pool().Writable(); !writable.ok()) {
      for (const Request& request : group) request.Fail(writable);
      return {.done = limit};
    }
    for (const Request& request : group) request.Reset();
    // Only the last request can have made it too large. Any of them may have met damage.
    if (limit == 1 || !absl::IsResourceExhausted(committed)) return {.alone = limit};
    --limit;
  }
}

}  // namespace pangolin::kv
