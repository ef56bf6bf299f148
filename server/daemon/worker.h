// A thread that runs the calls of one completion queue to their end.
#pragma once

#include <atomic>
#include <cstddef>
#include <deque>
#include <memory>
#include <thread>
#include <utility>

#include <absl/container/flat_hash_set.h>
#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>
#include <pangolin/store.h>

#include "server/daemon/call.h"
#include "server/daemon/group.h"
#include "server/daemon/server_state.h"
#include "server/daemon/side_thread.h"

namespace pangolin::server {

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
  // Whether the thread has been in the store since before `time`. Call it from any thread.
  [[nodiscard]] bool InStoreSince(RequestClock::time_point time) const {
    return entered_store_.load(std::memory_order_relaxed) < time;
  }
  // Shut the gRPC server down first, which ends every call and so the thread.
  void Join() { thread_.join(); }

  // The rest is for calls, on the worker's thread.

  [[nodiscard]] ServerState& state() const { return state_; }
  [[nodiscard]] RequestStats& stats() const { return stats_; }
  [[nodiscard]] grpc::ServerCompletionQueue* queue() const { return queue_.get(); }
  // This round's.
  Group& group() { return group_; }

  void AskForTurn(Call& call) { turns_.push_back(&call); }
  void AskForSideTurn(Call& call) { side_.Run(call); }

 private:
  friend class Call;

  void Run();
  void GatherCompletions();
  void CatchUp();
  void Dispatch(void* tag, bool ok);
  void GiveOneTurn();

  ServerState& state_;
  RequestStats& stats_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  absl::flat_hash_set<Call*> calls_;
  std::deque<Call*> turns_;
  std::deque<std::pair<void*, bool>> early_;  // completions that CatchUp took from the queue

  const size_t max_group_operations_;
  Group group_;
  SideThread side_{*this};

  std::atomic<RequestClock::time_point> entered_store_ = RequestClock::time_point::max();
  grpc::Alarm drain_alarm_;
  grpc::Alarm shortage_alarm_;
  std::atomic<bool> shortage_alarm_set_ = false;
  std::thread thread_;
};

}  // namespace pangolin::server
