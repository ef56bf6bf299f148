// Counts the calls in progress, and turns new ones away once the daemon stops.
#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>

#include <absl/time/clock.h>
#include <absl/time/time.h>

namespace pangolin::server {

// Safe to use from any thread.
class CallGate {
 public:
  struct Leave {
    void operator()(CallGate* gate) const { --gate->calls_; }
  };
  // A call counts as in progress while it holds one.
  using Pass = std::unique_ptr<CallGate, Leave>;

  // Null once the gate is closed.
  Pass Enter() {
    ++calls_;
    Pass pass(this);
    if (closed()) pass.reset();
    return pass;
  }

  void Close() {
    const std::scoped_lock lock(mutex_);
    closed_ = true;
    closing_.notify_all();
  }
  [[nodiscard]] bool closed() const { return closed_; }
  [[nodiscard]] bool empty() const { return calls_ == 0; }

  // Abseil's waits go by the wall clock, and would last as much longer as that steps back.
  void SleepUnlessClosed(absl::Duration time) {
    std::unique_lock lock(mutex_);
    closing_.wait_for(lock, absl::ToChronoMilliseconds(time), [this] { return closed(); });
  }

  // It polls, which happens once in a daemon's life and spares every call a lock.
  void WaitUntilEmpty(absl::Duration timeout) const {
    constexpr absl::Duration kStep = absl::Milliseconds(5);
    for (; !empty() && timeout > absl::ZeroDuration(); timeout -= kStep) absl::SleepFor(kStep);
  }

 private:
  std::atomic<int> calls_ = 0;
  std::atomic<bool> closed_ = false;
  std::mutex mutex_;
  std::condition_variable closing_;
};

}  // namespace pangolin::server
