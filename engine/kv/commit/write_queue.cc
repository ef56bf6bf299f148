#include "engine/kv/commit/write_queue.h"

#include <algorithm>
#include <thread>

namespace pangolin::kv {

void WriteQueue::Submit(std::span<const Request> requests, bool is_long, Runner run) {
  Job job{requests, is_long};
  std::unique_lock lock(mutex_);
  waiting_.push_back(&job);
  while (!job.done && (busy_ || waiting_.front() != &job)) {
    const uint32_t seen = changes_;
    lock.unlock();
    changes_.wait(seen);
    lock.lock();
  }
  if (job.done) return;

  busy_ = true;
  if (is_long) {
    waiting_.erase(waiting_.begin());
    lock.unlock();
    run(requests);
    lock.lock();
  } else {
    AwaitUsualCallers(lock);
    RunShortJobs(lock, run);
  }
  busy_ = false;
  WakeAll();
}

// Callers that write in a loop are back in microseconds. Without this the first of them would have
// a sync to itself, and the others the next.
void WriteQueue::AwaitUsualCallers(std::unique_lock<std::mutex>& lock) {
  constexpr int kMaxYields = 200;
  for (int yields = 0; gathers_ && waiting_.size() < usual_callers_ && yields < kMaxYields;
       ++yields) {
    lock.unlock();
    std::this_thread::yield();
    lock.lock();
  }
}

void WriteQueue::WakeAll() {
  ++changes_;
  changes_.notify_all();
}

bool WriteQueue::HasShortJobs() {
  const std::scoped_lock lock(mutex_);
  return std::ranges::any_of(waiting_, [](const Job* job) { return !job->is_long; });
}

void WriteQueue::RunShortJobs(Runner run) {
  std::unique_lock lock(mutex_);
  RunShortJobs(lock, run);
  WakeAll();
}

void WriteQueue::RunShortJobs(std::unique_lock<std::mutex>& lock, Runner run) {
  for (Job* job : waiting_) {
    if (job->is_long) continue;
    running_.push_back(job);
    requests_.insert(requests_.end(), job->requests.begin(), job->requests.end());
  }
  if (running_.empty()) return;
  std::erase_if(waiting_, [](const Job* job) { return !job->is_long; });
  lock.unlock();
  run(requests_);
  requests_.clear();
  lock.lock();
  for (Job* job : running_) job->done = true;
  usual_callers_ = running_.size() + waiting_.size();
  running_.clear();
}

}  // namespace pangolin::kv
