#include "server/daemon/kv/task_queue.h"

#include <pthread.h>

#include <algorithm>
#include <iterator>
#include <span>
#include <utility>

#include "server/daemon/kv/worker.h"

namespace pangolin::server {
namespace {

constexpr RequestClock::time_point kNever = RequestClock::time_point::max();

// Each worker is woken once, and gets its tasks in their order.
void HandBack(Tasks& tasks) {
  for (std::span rest(tasks); !rest.empty();) {
    Worker& worker = rest.front()->worker();
    const auto is_its = [&](const auto& task) { return &task->worker() == &worker; };
    const auto others = std::stable_partition(rest.begin(), rest.end(), is_its);
    worker.TakeBack({rest.begin(), others});
    rest = {others, rest.end()};
  }
  tasks.clear();
}

}  // namespace

TaskQueue::TaskQueue(ServerState& state, const char* thread_name, size_t threads, Mode mode)
    : state_(state), mode_(mode), running_since_(threads, kNever) {
  for (size_t thread = 0; thread < threads; ++thread) {
    threads_.emplace_back([this, thread_name, thread] {
      (void)pthread_setname_np(pthread_self(), thread_name);
      Serve(thread);
    });
  }
}

TaskQueue::~TaskQueue() {
  const std::scoped_lock lock(mutex_);
  stopping_ = true;
  wake_.notify_all();
}

void TaskQueue::Add(Tasks& tasks) {
  if (tasks.empty()) return;
  {
    const std::scoped_lock lock(mutex_);
    std::ranges::move(tasks, std::back_inserter(waiting_));
  }
  for (size_t i = 0; i < std::min(tasks.size(), threads_.size()); ++i) wake_.notify_one();
  tasks.clear();
}

size_t TaskQueue::size() const {
  const std::scoped_lock lock(mutex_);
  return waiting_.size();
}

RequestClock::time_point TaskQueue::OldestWait() const {
  const std::scoped_lock lock(mutex_);
  return std::min(std::ranges::min(running_since_),
                  waiting_.empty() ? kNever : waiting_.front()->waiting_since());
}

bool TaskQueue::HasMovedWithin(RequestClock::duration time) const {
  const std::scoped_lock lock(mutex_);
  return RoughlyNow() - last_taken_ < time;
}

void TaskQueue::DropAbandoned() {
  Tasks dropped;
  {
    const std::scoped_lock lock(mutex_);
    for (std::unique_ptr<Task>& task : waiting_) {
      if (task->DropIfAbandoned()) dropped.push_back(std::move(task));
    }
    std::erase(waiting_, nullptr);
  }
  HandBack(dropped);
}

bool TaskQueue::Take(size_t thread, Tasks& tasks) {
  std::unique_lock lock(mutex_);
  running_since_[thread] = kNever;
  wake_.wait(lock, [this] { return stopping_ || !waiting_.empty(); });
  if (waiting_.empty()) return false;
  running_since_[thread] = waiting_.front()->waiting_since();
  last_taken_ = RoughlyNow();
  for (size_t bytes = 0; !waiting_.empty(); waiting_.pop_front()) {
    if (mode_ == Mode::kTogether) bytes += waiting_.front()->PendingJobBytes();
    if (!tasks.empty() && (mode_ == Mode::kOneByOne || bytes > kMaxShortJobBytes)) break;
    tasks.push_back(std::move(waiting_.front()));
  }
  return true;
}

void TaskQueue::Serve(size_t thread) {
  // The store may call back on another thread, but only while this one waits for it.
  ResponseBudget budget(state_.unsent_bytes, state_.options.limits.max_bytes_in_flight);
  Tasks tasks;
  std::vector<Batch*> batches;
  while (Take(thread, tasks)) {
    batches.clear();
    for (const auto& task : tasks) {
      task->UseBudget(budget);
      batches.push_back(&task->batch());
    }
    if (mode_ == Mode::kTogether) {
      state_.store.Resume(batches);
      for (const auto& task : tasks) task->ConcludeIfLarge();
    } else {
      tasks.front()->RunAside();
    }
    budget.ShareAnyChange();
    HandBack(tasks);
  }
}

}  // namespace pangolin::server
