// Does a worker's large jobs, so that its small calls never wait behind them.
#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>

#include "server/daemon/kv/call.h"
#include "server/daemon/kv/group.h"

namespace pangolin::server {

class SideThread {
 public:
  explicit SideThread(Worker& worker);

  // Gives `call` OnSideTurn on this thread, and then OnReady on the worker's. Meanwhile the call
  // must have no gRPC operation under way. Only the worker's thread may ask.
  void Run(Call& call);

 private:
  class Job;

  void RunJobs(const std::stop_token& stop);

  Worker& worker_;
  Group group_;
  std::mutex& turn_;
  std::mutex mutex_;
  std::condition_variable_any wake_;
  std::deque<Job*> jobs_;
  std::jthread thread_;  // last, so that it stops first
};

}  // namespace pangolin::server
