// A thread that runs what it is given, in order.
#pragma once

#include <pthread.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <utility>

#include <absl/functional/function_ref.h>

namespace pangolin::server {

// Destroying it drops the jobs that have not begun, and waits for the one that has.
class JobThread {
 public:
  explicit JobThread(const char* name) : thread_([this, name] { Run(name); }) {}
  JobThread(const JobThread&) = delete;
  JobThread& operator=(const JobThread&) = delete;
  ~JobThread() { Stop(); }

  void Add(std::function<void()> job) {
    std::unique_lock lock(mutex_);
    jobs_.push_back(std::move(job));
    if (is_running_) return;
    lock.unlock();
    wake_.notify_one();
  }

  // For a caller that would only wait for the job that `add` adds. If no other comes first, the
  // caller runs it, which spares waking two threads.
  void StandIn(absl::FunctionRef<void()> add) {
    std::unique_lock lock(mutex_);
    const bool is_free = jobs_.empty() && !std::exchange(is_running_, true);
    lock.unlock();
    add();
    if (!is_free) return;
    lock.lock();
    RunFirst(lock);
    if (stopping_ || !jobs_.empty()) wake_.notify_one();
  }

  void Stop() {
    {
      const std::scoped_lock lock(mutex_);
      stopping_ = true;
    }
    wake_.notify_one();
    if (thread_.joinable()) thread_.join();
  }

 private:
  void Run(const char* name) {
    (void)pthread_setname_np(pthread_self(), name);
    for (std::unique_lock lock(mutex_);; RunFirst(lock)) {
      wake_.wait(lock, [this] { return !is_running_ && (stopping_ || !jobs_.empty()); });
      if (stopping_) return;
      is_running_ = true;
    }
  }

  void RunFirst(std::unique_lock<std::mutex>& lock) {
    if (!stopping_ && !jobs_.empty()) {
      std::function<void()> job = std::move(jobs_.front());
      jobs_.pop_front();
      lock.unlock();
      std::exchange(job, nullptr)();
      lock.lock();
    }
    is_running_ = false;
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<std::function<void()>> jobs_;
  bool is_running_ = false;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace pangolin::server
