// A thread that runs the calls of one completion queue to their end.
#pragma once

#include <atomic>
#include <cstddef>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <span>
#include <thread>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <absl/functional/function_ref.h>
#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>
#include <pangolin/store.h>

#include "server/daemon/calls/server_state.h"
#include "server/daemon/kv/call.h"
#include "server/daemon/kv/task.h"

namespace pangolin::server {

class KvThreads;

// Works in rounds: take every completion that is ready, try the batches that they bring together,
// pass on those that have to wait, then give one long call a turn.
class Worker {
 public:
  enum class Side { kRead, kWrite };
  using Waiter = std::function<void()>;

  Worker(ServerState& state, KvThreads& threads, RequestStats& stats,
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
  // Has the thread give its calls OnTick.
  void Tick();
  // The cluster has changed, or time has passed. It is for any thread, and quick.
  void NoteClusterChange(bool is_turn);
  // Shut the gRPC server down first, which ends every call and so the thread.
  void Join() { thread_.join(); }

  // These three are for any thread that has a task.

  void TakeBack(std::span<std::unique_ptr<Task>> tasks);
  // Has the thread read the sockets and empty its queue.
  void CatchUp();
  [[nodiscard]] bool HasCaughtUp() const { return rounds_owed_ == 0 || stopped_; }

  // Leads to OnWake. It is for any thread, and quick.
  void Wake(Call& call);

  // The rest is for calls, on the worker's thread.

  [[nodiscard]] ServerState& state() const { return state_; }
  [[nodiscard]] KvThreads& threads() const { return threads_; }
  [[nodiscard]] RequestStats& stats() const { return stats_; }
  [[nodiscard]] grpc::ServerCompletionQueue* queue() const { return queue_.get(); }
  ResponseBudget& budget() { return budget_; }

  // Adds the batch that `fill` makes to this round. Unless that fails, OnReady follows.
  absl::Status Execute(Call& call, size_t request_bytes,
                       absl::FunctionRef<absl::Status(Task&)> fill);
  // For a call that nothing will wake any more.
  void ForgetWakes(Call& call);
  // Has `waiter` called once, soon after the next change of the cluster, or within a tick.
  void Stir(Waiter& waiter);
  void StopStirring(Waiter& waiter);
  void AskForTurn(Call& call) { turns_.push_back(&call); }
  // OnSideTurn follows, and then OnReady. Meanwhile the call must start no gRPC operation.
  void AskForSideTurn(Call& call, Side side) { PutAside(TaskFor(call), side); }

 private:
  friend class Call;

  void Run();
  void GatherCompletions();
  void Dispatch(void* tag, bool ok);
  void TryRound();
  // Has the thread call RouteReturned. Lets go of the lock.
  void Ring(std::unique_lock<std::mutex> lock);
  void RouteReturned();
  void StirWaiters();
  // Answers the call, or sends the task to where it can go on.
  void Route(std::unique_ptr<Task> task);
  [[nodiscard]] bool IsFull(Side side) const;
  void PutAside(std::unique_ptr<Task> task, Side side);
  void Answer(std::unique_ptr<Task> task);
  void PassOn();
  void GiveOneTurn();
  std::unique_ptr<Task> TaskFor(Call& call);
  void Recycle(std::unique_ptr<Task> task);

  ServerState& state_;
  KvThreads& threads_;
  RequestStats& stats_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  absl::flat_hash_set<Call*> calls_;
  std::deque<Call*> turns_;
  ResponseBudget budget_;
  absl::flat_hash_set<Waiter*> waiters_;
  std::vector<Waiter*> stirring_;
  uint64_t stirred_changes_ = 0;

  const size_t max_round_operations_;
  Tasks round_;
  std::vector<Batch*> round_batches_;
  size_t round_bytes_ = 0;
  size_t round_operations_ = 0;
  // They leave at the end of the round, so that a queue is woken once.
  Tasks for_committer_;
  Tasks for_large_writes_;
  Tasks for_slow_reads_;
  Tasks spare_;

  // Other threads write these.
  alignas(64) std::mutex returned_mutex_;
  Tasks returned_;
  std::vector<Call*> woken_;
  bool tick_due_ = false;
  bool turn_due_ = false;
  std::atomic<bool> has_waiters_ = false;
  std::atomic<uint64_t> cluster_changes_ = 0;
  bool return_alarm_set_ = false;
  grpc::Alarm return_alarm_;
  std::atomic<int> rounds_owed_ = 0;
  std::atomic<bool> stopped_ = false;

  grpc::Alarm drain_alarm_;
  grpc::Alarm shortage_alarm_;
  std::atomic<bool> shortage_alarm_set_ = false;
  std::thread thread_;
};

}  // namespace pangolin::server
