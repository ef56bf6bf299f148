// A call in progress, as its worker sees it.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/status.h>
#include <pangolin/store.h>

#include "server/daemon/monitor/request_stats.h"

namespace pangolin::server {

class Task;
class Worker;

// What a completion on a worker's queue stands for.
class Tag {
 public:
  // A gRPC operation has completed.
  virtual void OnCompletion(bool ok) = 0;

 protected:
  ~Tag() = default;
};

// It is its own tag, and deletes itself after its last completion. All but IsAbandoned,
// CheckAwaited, OnExecuted, OnSideTurn and ClientName run on the worker's thread. Those run on
// the thread that has its task.
class Call : public Tag {
 public:
  explicit Call(Worker& worker);
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;
  virtual ~Call();

  // Whether nobody waits for its answer any more. Once true it stays so.
  virtual bool IsAbandoned() = 0;
  // Why that is so, if it is.
  virtual absl::Status CheckAwaited() = 0;
  [[nodiscard]] virtual std::string ClientName() const = 0;
  [[nodiscard]] virtual size_t RequestBytes() const = 0;
  // Its batch has been executed. Returns the size of its response.
  virtual int64_t OnExecuted(Batch& batch) = 0;
  // The turn that it asked for has come.
  virtual void OnTurn() {}
  // The same on a side thread, which then executes any batch that `task` has accepted. An error
  // goes to OnReady.
  virtual absl::Status OnSideTurn(Task& task) = 0;
  // Its batch or its turn is done, or `refusal` says why not. It leads to OnReady, once the answer
  // may leave.
  virtual void Deliver(const absl::Status& refusal) = 0;
  virtual void OnReady(const absl::Status& refusal) = 0;
  // Another thread has asked for this.
  virtual void OnWake() {}
  // A few times a second, while anything is watched.
  virtual void OnTick() {}
  // In a cluster: the epoch has changed, or the way to the primary.
  virtual void OnClusterTurn() {}
  // The daemon has been told to stop.
  virtual void OnDrain() {}
  // Memory is short: give up a response that has been waiting for its client since before this.
  virtual void OnShortage(RequestClock::time_point /*too_old*/) {}

 protected:
  [[nodiscard]] Worker& worker() const { return worker_; }
  void* tag() { return static_cast<Tag*>(this); }

 private:
  Worker& worker_;
};

}  // namespace pangolin::server
