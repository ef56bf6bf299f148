// A thread that runs the calls of one completion queue to their end.
#pragma once

#include <atomic>
#include <cstddef>
#include <deque>
#include <memory>
#include <thread>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>
#include <pangolin/store.h>

#include "server/daemon/response_budget.h"
#include "server/daemon/server_state.h"

namespace pangolin::server {

class Worker;

// A call in progress, and its tag on the queue. It deletes itself after its last completion.
class Call {
 public:
  explicit Call(Worker& worker);
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;
  virtual ~Call();

  // A gRPC operation that the call started has completed.
  virtual void OnCompletion(bool ok) = 0;
  // The batch that it submitted has been executed.
  virtual void OnExecuted(Batch& /*batch*/) {}
  // The turn that it asked for has come.
  virtual void OnTurn() {}
  // The daemon has been told to stop.
  virtual void OnDrain() {}
  // Memory is short: give up a response that has been waiting for its client since before this.
  virtual void OnShortage(RequestClock::time_point /*too_old*/) {}

 protected:
  [[nodiscard]] Worker& worker() const { return worker_; }

 private:
  Worker& worker_;
};

// Works in rounds: take every completion that is ready, execute the batches that they bring as one
// group, so that they share a commit, then give one long call a turn.
class Worker {
 public:
  Worker(ServerState& state, RequestStats& stats,
         std::unique_ptr<grpc::ServerCompletionQueue> queue);
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker();

  // The thread runs for as long as there are calls, so make the first ones before this.
  void Start();
  // Has the thread tell its calls that the daemon stops. Call it once, from any thread.
  void Drain();
  // Has the thread tell its calls that memory is short. Call it from the thread that calls Drain.
  void ReportShortage();
  // Shut the gRPC server down first, which ends every call and so the thread.
  void Join() { thread_.join(); }

  // The rest is for calls, on the worker's thread.

  [[nodiscard]] ServerState& state() const { return state_; }
  [[nodiscard]] RequestStats& stats() const { return stats_; }
  [[nodiscard]] grpc::ServerCompletionQueue* queue() const { return queue_.get(); }
  ResponseBudget& budget() { return budget_; }

  // A batch to fill, which still has the buffers of an earlier round.
  Batch& NextBatch();
  // Adds NextBatch() to this round's group, unless there is no room for its response.
  absl::Status Submit(Call& call, Rpc rpc, size_t request_bytes);
  void AskForTurn(Call& call) { turns_.push_back(&call); }

 private:
  friend class Call;

  // A place in the group.
  struct Member {
    Batch batch;
    Call* call = nullptr;
    Rpc rpc{};
    int64_t taken_bytes = 0;  // from the budget, for the response
    bool refused = false;     // whether the budget has denied it any
  };

  bool TakeFor(Member& member, int64_t bytes);
  void Run();
  void GatherCompletions();
  void Dispatch(void* tag, bool ok);
  void ExecuteGroup();
  void GiveOneTurn();

  ServerState& state_;
  RequestStats& stats_;
  ResponseBudget budget_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  absl::flat_hash_set<Call*> calls_;
  std::deque<Call*> turns_;

  // They belong to the worker, so that an idle or stalled stream holds none.
  std::deque<Member> members_;
  std::vector<Batch*> group_;
  size_t group_bytes_ = 0;

  grpc::Alarm drain_alarm_;
  grpc::Alarm shortage_alarm_;
  std::atomic<bool> shortage_alarm_set_ = false;
  std::thread thread_;
};

}  // namespace pangolin::server
