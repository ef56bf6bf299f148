// Threads that do what a worker must not wait for, and hand each task back to its worker.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "server/daemon/kv/task.h"

namespace pangolin::server {

// Safe to use from any thread.
class TaskQueue {
 public:
  enum class Mode {
    kOneByOne,  // a side thread
    kTogether,  // the committer, which resumes all that waits as one short job
  };

  TaskQueue(ServerState& state, const char* thread_name, size_t threads, Mode mode);
  TaskQueue(const TaskQueue&) = delete;
  TaskQueue& operator=(const TaskQueue&) = delete;
  // Every task must have been handed back.
  ~TaskQueue();

  // Takes them all, and leaves `tasks` empty.
  void Add(Tasks& tasks);
  [[nodiscard]] size_t size() const;
  // Of the tasks that wait or run, the earliest Task::waiting_since; the end of time if none does.
  [[nodiscard]] RequestClock::time_point OldestWait() const;
  // Whether a thread has taken a task within that time.
  [[nodiscard]] bool HasMovedWithin(RequestClock::duration time) const;
  // Hands back the waiting tasks whose clients have left, so that they hold nothing in a stall.
  void DropAbandoned();

 private:
  void Serve(size_t thread);
  // Returns false once it is time to stop.
  bool Take(size_t thread, Tasks& tasks);

  ServerState& state_;
  const Mode mode_;
  mutable std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<std::unique_ptr<Task>> waiting_;
  std::vector<RequestClock::time_point> running_since_;  // for each thread
  RequestClock::time_point last_taken_;
  bool stopping_ = false;
  std::vector<std::jthread> threads_;  // last, so that they stop first
};

}  // namespace pangolin::server
