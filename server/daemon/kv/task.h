// One request's work in the store, which may pass from its worker to another thread and back.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string_view>
#include <vector>

#include <absl/status/status.h>
#include <pangolin/store.h>

#include "server/daemon/calls/server_state.h"
#include "server/daemon/kv/call.h"
#include "server/daemon/kv/response_budget.h"

namespace pangolin::server {

// Work past these takes a millisecond or more, so a worker leaves it to a side thread.
inline constexpr size_t kLargeValueBytes = size_t{1} << 20;
inline constexpr size_t kLargeRequestBytes = size_t{2} << 20;
inline constexpr size_t kLargeResponseBytes = size_t{8} << 20;

// Past either of these a Store::Resume is a long job, which waits behind other long ones.
inline constexpr size_t kMaxShortValueBytes = size_t{64} << 10;
inline constexpr size_t kMaxShortJobBytes = size_t{1} << 20;

inline bool IsWrite(const Operation& operation) {
  return operation.kind == Operation::Kind::kPut || operation.kind == Operation::Kind::kDelete;
}

// One thread at a time has it. Its worker uses it for one call after another, so that the buffers
// are kept and an idle stream holds none.
class Task {
 public:
  explicit Task(Worker& worker);
  Task(const Task&) = delete;
  Task& operator=(const Task&) = delete;
  ~Task() = default;

  [[nodiscard]] Worker& worker() const { return worker_; }
  [[nodiscard]] Call& call() const { return *progress_.call; }
  Batch& batch() { return batch_; }
  // That of the thread which has the task.
  [[nodiscard]] ResponseBudget& budget() const { return *budget_; }
  void UseBudget(ResponseBudget& budget) { budget_ = &budget; }

  // Forgets all that was done before, and gives back what that took from the budget.
  void Begin(Call& call);
  // The call has filled the batch. Fails if there is no room for its response, or for it to wait.
  absl::Status Accept(Rpc rpc, size_t request_bytes);

  [[nodiscard]] bool Writes() const;
  // Whether the store has left a part of the batch to be resumed.
  [[nodiscard]] bool is_pending() const { return progress_.accepted && batch_.pending > 0; }
  [[nodiscard]] bool HasPendingWrites() const;
  // Whether the batch has changed nothing, and a side thread must run it again from its start.
  [[nodiscard]] bool IsPutOff() const;
  // Whether that is only because a read has to wait.
  [[nodiscard]] bool WaitsToRead() const { return IsPutOff() && !progress_.put_off; }
  // What the pending part counts for against kMaxShortJobBytes; more than that if it is long alone.
  [[nodiscard]] size_t PendingJobBytes() const;

  // Whether so many writes wait that no more may, and the answer to one that would.
  [[nodiscard]] bool IsCrowded() const;
  absl::Status RefuseToWait(std::string_view what);
  // It leaves its worker to wait for the store's writer, and has come back.
  void BeginWaiting(RequestClock::time_point now);
  void EndWaiting();
  [[nodiscard]] RequestClock::time_point waiting_since() const { return progress_.waiting_since; }

  // For the thread that has resumed it. Copied elsewhere, a large response would keep a worker
  // busy, and could not reuse the memory of the values before it.
  void ConcludeIfLarge();
  // On a side thread: resumes the batch, or else gives the call its side turn. Then concludes.
  void RunAside();
  // For a Batch. After a long wait it first has the workers hear of cancellations.
  bool IsAbandoned();
  // Ends a task that is in a queue, if nobody waits for its answer.
  bool DropIfAbandoned();
  void Refuse(absl::Status status);
  // Gives the call OnExecuted, if that is still due. Returns what it must get in OnReady.
  const absl::Status& Conclude();

 private:
  struct Progress {
    Call* call = nullptr;
    Rpc rpc{};
    size_t request_bytes = 0;
    int64_t taken_bytes = 0;    // from the budget, for the response
    int64_t waiting_bytes = 0;  // its share of ServerState::waiting_write_bytes
    RequestClock::time_point waiting_since;
    RequestClock::time_point last_asked = RequestClock::time_point::max();  // while it waits
    bool accepted = false;                                                  // and not concluded
    bool aside = false;
    bool denied_bytes = false;
    bool found_large = false;
    bool put_off = false;
  };

  bool MayRead(uint64_t value_bytes);
  absl::Status RefuseResponse();
  void ReleaseBatch();

  Worker& worker_;
  ServerState& state_;
  ResponseBudget* budget_;
  Batch batch_;
  Progress progress_;
  absl::Status refusal_;
};

using Tasks = std::vector<std::unique_ptr<Task>>;

}  // namespace pangolin::server
