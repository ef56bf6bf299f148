// A thread that runs the calls of one completion queue to their end.
#pragma once

#include <atomic>
#include <cstddef>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>
#include <pangolin/store.h>

#include "server/daemon/kv/call.h"
#include "server/daemon/kv/group.h"
#include "server/daemon/kv/side_thread.h"
#include "server/daemon/server_state.h"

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
  // Lets calls learn that their clients have left, if the thread is in the store and has not seen
  // the end of its queue for a while. Call it from any thread.
  void CatchUpIfBehind(RequestClock::time_point now);
  // Shut the gRPC server down first, which ends every call and so the thread.
  void Join() { thread_.join(); }

  // The rest is for calls, on the worker's thread.

  [[nodiscard]] ServerState& state() const { return state_; }
  [[nodiscard]] RequestStats& stats() const { return stats_; }
  [[nodiscard]] grpc::ServerCompletionQueue* queue() const { return queue_.get(); }
  // This round's.
  Group& group() { return group_; }

  void AskForTurn(Call& call) { turns_.push_back(&call); }
  void AskForSideTurn(Call& call) { for_side_.push_back(&call); }

 private:
  friend class Call;

  void Run();
  void GatherCompletions();
  void ExecuteGroup();
  void Dispatch(void* tag, bool ok);
  void GiveOneTurn();

  ServerState& state_;
  RequestStats& stats_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  absl::flat_hash_set<Call*> calls_;
  std::deque<Call*> turns_;
  // They wait for the end of a round's gathering, which may bring the news that they are cancelled.
  std::vector<Call*> for_side_;

  // While `entered_store_` is set, the queue and `early_` belong to whoever holds the mutex.
  std::mutex catching_up_;
  std::atomic<RequestClock::time_point> entered_store_ = RequestClock::time_point::max();
  std::atomic<RequestClock::time_point> caught_up_;
  std::deque<std::pair<void*, bool>> early_;  // completions that were taken from the queue

  const size_t max_group_operations_;
  Group group_;
  SideThread side_{*this};

  grpc::Alarm drain_alarm_;
  grpc::Alarm shortage_alarm_;
  std::atomic<bool> shortage_alarm_set_ = false;
  std::thread thread_;
};

}  // namespace pangolin::server
