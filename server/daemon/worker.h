// A thread that runs the calls of one completion queue to their end.
#pragma once

#include <cstddef>
#include <deque>
#include <memory>
#include <thread>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>
#include <pangolin/store.h>

#include "server/daemon/call_gate.h"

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
  virtual void OnExecuted(const Batch& /*batch*/) {}
  // The turn that it asked for has come.
  virtual void OnTurn() {}
  // The daemon has been told to stop.
  virtual void OnDrain() {}

 protected:
  [[nodiscard]] Worker& worker() const { return worker_; }

 private:
  Worker& worker_;
};

// Works in rounds: take every completion that is ready, execute the batches that they bring as one
// group, so that they share a commit, then give one long call a turn.
class Worker {
 public:
  Worker(Store& store, CallGate& gate, std::unique_ptr<grpc::ServerCompletionQueue> queue);
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker();

  // The thread runs for as long as there are calls, so make the first ones before this.
  void Start();
  // Has the thread tell its calls that the daemon stops. Call it once, from any thread.
  void Drain();
  // Shut the gRPC server down first, which ends every call and so the thread.
  void Join() { thread_.join(); }

  // The rest is for calls, on the worker's thread.

  [[nodiscard]] Store& store() const { return store_; }
  [[nodiscard]] grpc::ServerCompletionQueue* queue() const { return queue_.get(); }
  [[nodiscard]] CallGate& gate() const { return gate_; }

  // A batch to fill, which still has the buffers of an earlier round.
  Batch& NextBatch();
  // Adds NextBatch() to this round's group.
  void Submit(Call& call, size_t request_bytes);
  void AskForTurn(Call& call) { turns_.push_back(&call); }

 private:
  friend class Call;

  void Run();
  void GatherCompletions();
  void Dispatch(void* tag, bool ok);
  void ExecuteGroup();
  void GiveOneTurn();

  Store& store_;
  CallGate& gate_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  absl::flat_hash_set<Call*> calls_;
  std::deque<Call*> turns_;

  // They belong to the worker, so that an idle or stalled stream holds none.
  std::deque<Batch> batches_;
  std::vector<Batch*> group_;
  std::vector<Call*> group_calls_;
  size_t group_bytes_ = 0;

  grpc::Alarm drain_alarm_;
  std::thread thread_;
};

}  // namespace pangolin::server
