// A call in progress, as its worker sees it.
#pragma once

#include <cstdint>

#include <absl/status/status.h>
#include <pangolin/store.h>

#include "server/daemon/monitor/request_stats.h"

namespace pangolin::server {

class Group;
class Worker;

// It is its own tag on the worker's queue, and deletes itself after its last completion. All but
// OnExecuted and OnSideTurn run on the worker's thread.
class Call {
 public:
  explicit Call(Worker& worker);
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;
  virtual ~Call();

  // A gRPC operation that the call started has completed.
  virtual void OnCompletion(bool ok) = 0;
  // The batch that it added to a group has been executed. Returns the size of its response.
  virtual int64_t OnExecuted(Batch& /*batch*/) { return 0; }
  // The turn that it asked for has come.
  virtual void OnTurn() {}
  // The same on the side thread, which then executes `group`. An error goes to OnReady.
  virtual absl::Status OnSideTurn(Group& /*group*/) { return absl::OkStatus(); }
  // Its batch or its side turn is done, or `refusal` says why it was never begun.
  virtual void OnReady(const absl::Status& /*refusal*/) {}
  // The daemon has been told to stop.
  virtual void OnDrain() {}
  // Memory is short: give up a response that has been waiting for its client since before this.
  virtual void OnShortage(RequestClock::time_point /*too_old*/) {}

 protected:
  [[nodiscard]] Worker& worker() const { return worker_; }

 private:
  Worker& worker_;
};

}  // namespace pangolin::server
