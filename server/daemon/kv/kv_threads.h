// All threads of the Kv service: the workers, and those that wait for the store in their place.
#pragma once

#include <chrono>
#include <memory>
#include <mutex>
#include <vector>

#include <grpcpp/completion_queue.h>

#include "server/daemon/calls/server_state.h"
#include "server/daemon/kv/task_queue.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {

class KvThreads {
 public:
  // Longer than a sound disk takes to sync.
  static constexpr std::chrono::milliseconds kLongWait{100};

  explicit KvThreads(ServerState& state);

  // Add them all before any starts.
  void AddWorker(std::unique_ptr<grpc::ServerCompletionQueue> queue);
  [[nodiscard]] const std::vector<std::unique_ptr<Worker>>& workers() const { return workers_; }

  // Small writes that have to wait. One thread gathers those of all workers, so they share a sync.
  TaskQueue& committer() { return committer_; }
  TaskQueue& large_writes() { return large_writes_; }
  // Reads that are large or have to wait. They are apart from writes, which a disk may hold up.
  TaskQueue& slow_reads() { return slow_reads_; }

  void NoteClusterChange(bool is_turn);

  // Reports how long writes have waited, frees dead ones, and stirs quiet watches. Call it a few
  // times a second.
  void Tick();

  // Returns once each worker has read its sockets and told its calls, unless that was done within
  // kLongWait. A write that has waited for longer does this before it commits. Else it could
  // outrun a worker that has had no CPU, and land after its cancellation had arrived.
  void HearOfCancellations();

 private:
  ServerState& state_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::mutex hearing_;
  RequestClock::time_point heard_;
  // After the workers, so that these stop first.
  TaskQueue committer_;
  TaskQueue large_writes_;
  TaskQueue slow_reads_;
};

}  // namespace pangolin::server
