// Decides which callers' writes run next, and on whose thread.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <span>
#include <vector>

#include <absl/functional/function_ref.h>

#include "engine/kv/read/request.h"

namespace pangolin::kv {

// One caller at a time does the work. Short jobs that wait together run together, so that they
// share a commit. A long one runs alone, and lets the short ones pass as it goes.
class WriteQueue {
 public:
  using Runner = absl::FunctionRef<void(std::span<const Request>)>;

  // It `gathers` where a commit is slow enough to be worth a short wait for more jobs.
  explicit WriteQueue(bool gathers) : gathers_(gathers) {}

  // Returns once the requests have run, by this caller's `run` or by another's.
  void Submit(std::span<const Request> requests, bool is_long, Runner run);
  // For the `run` of a long job: runs the short ones that are waiting, if there are any.
  void RunShortJobs(Runner run);
  [[nodiscard]] bool HasShortJobs();

 private:
  struct Job {
    std::span<const Request> requests;
    bool is_long = false;
    bool done = false;
  };

  void RunShortJobs(std::unique_lock<std::mutex>& lock, Runner run);
  void AwaitUsualCallers(std::unique_lock<std::mutex>& lock);
  void WakeAll();

  const bool gathers_;
  std::mutex mutex_;
  // For waiting; the simulator cannot schedule a condition variable.
  std::atomic<uint32_t> changes_{0};
  std::vector<Job*> waiting_;  // in the order in which they came
  bool busy_ = false;
  size_t usual_callers_ = 0;  // so many were here at the end of the last run
  // These belong to the caller that does the work.
  std::vector<Job*> running_;
  std::vector<Request> requests_;
};

}  // namespace pangolin::kv
