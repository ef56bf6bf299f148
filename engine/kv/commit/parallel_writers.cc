#include "engine/kv/commit/parallel_writers.h"

#include <algorithm>

#include <absl/cleanup/cleanup.h>

#include "engine/kv/commit/group.h"
#include "engine/kv/read/reading.h"

namespace pangolin::kv {
namespace {

// A larger group shares its fence among more, but meets the others more often in a column.
constexpr size_t kMaxGroupRequests = 16;
// Others wait for what a transaction has claimed, so it has to be short.
constexpr size_t kMaxGroupOperations = 128;
constexpr size_t kMaxGroupValueBytes = 256 * kKiB;
constexpr uint64_t kMaxGroupMemoryBytes = kMiB;

}  // namespace

class ParallelWriters::Writer {
 public:
  Writer(Committed& store, Coordinator& coordinator, size_t seat, uint64_t max_transaction_bytes)
      : coordinator_(coordinator),
        seat_(seat),
        space_(store, coordinator, seat),
        mutator_(space_, expiry_, std::min(max_transaction_bytes, kMaxGroupMemoryBytes)) {}

  size_t Run(std::span<const Request> requests) {
    Group group(space_, mutator_);
    size_t done = 0;
    for (Backoff backoff; done < requests.size();) {
      const size_t limit = GroupLimit(requests.subspan(done));
      if (limit == 0 || !coordinator_.gate().Enter(seat_, true)) break;
      const Group::Outcome outcome = group.Run(requests.subspan(done), limit);
      coordinator_.gate().Leave(seat_);
      coordinator_.AddExpiringWork(mutator_.TakeExpiringWork());
      done += outcome.done;
      if (outcome.done > 0) backoff = Backoff();
      if ((outcome.done == 0 || outcome.obstacle) && !Outwait(outcome.obstacle, backoff)) break;
    }
    return done;
  }

 private:
  [[nodiscard]] size_t GroupLimit(std::span<const Request> requests) const {
    size_t operations = 0;
    size_t value_bytes = 0;
    const size_t most = std::min(requests.size(), kMaxGroupRequests);
    for (size_t count = 0; count < most; ++count) {
      operations += requests[count].count;
      if (operations > kMaxGroupOperations) return count;
      for (const Operation& operation : requests[count].operations()) {
        value_bytes += operation.value.size();
        if (IsLargePut(operation) || value_bytes > kMaxGroupValueBytes ||
            (operation.ttl_millis != 0 && coordinator_.IsReapingOwed())) {
          return count;
        }
      }
    }
    return most;
  }

  // Returns whether another try may do. Writers that keep getting in each other's way end up with
  // the serial writer too, so none starves.
  bool Outwait(Obstacle obstacle, Backoff& backoff) {
    if (obstacle.kind != Obstacle::Kind::kChange && obstacle.kind != Obstacle::Kind::kClaim) {
      return false;
    }
    if (backoff.is_long() || !AwaitCommit(space_.store(), obstacle, backoff, true)) return false;
    backoff.Count();
    return true;
  }

  Coordinator& coordinator_;
  const size_t seat_;
  Workspace space_;
  ExpiryIndex expiry_{space_};
  Mutator mutator_;
};

ParallelWriters::ParallelWriters(Committed& store, Coordinator& coordinator,
                                 uint64_t max_transaction_bytes)
    : store_(store),
      coordinator_(coordinator),
      max_transaction_bytes_(max_transaction_bytes),
      on_disk_(store.on_disk()) {}

ParallelWriters::~ParallelWriters() = default;

// A thread keeps to its seat, whose buffers and runs are then in its own CPU's cache.
size_t ParallelWriters::TakeSeat() {
  thread_local size_t usual = kSerialSeat + 1;
  const auto try_take = [&](size_t seat) {
    return !seats_[seat].taken.load(std::memory_order_relaxed) &&
           !seats_[seat].taken.exchange(true);
  };
  if (try_take(usual)) return usual;
  for (size_t seat = kSerialSeat + 1; seat < kSeats; ++seat) {
    if (try_take(seat)) return usual = seat;
  }
  return kSerialSeat;
}

size_t ParallelWriters::Run(std::span<const Request> requests) {
  const size_t index = on_disk_ || requests.empty() ? kSerialSeat : TakeSeat();
  if (index == kSerialSeat) return 0;
  Seat& seat = seats_[index];
  const absl::Cleanup leave = [&] { seat.taken.store(false, std::memory_order_release); };
  if (seat.writer == nullptr) {
    seat.writer = std::make_unique<Writer>(store_, coordinator_, index, max_transaction_bytes_);
  }
  return seat.writer->Run(requests);
}

}  // namespace pangolin::kv
