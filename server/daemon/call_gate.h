// Counts the calls in progress, and turns new ones away once the daemon stops.
#pragma once

#include <atomic>
#include <memory>

#include <absl/synchronization/notification.h>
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

  void Close() { closed_.Notify(); }
  [[nodiscard]] bool closed() const { return closed_.HasBeenNotified(); }
  [[nodiscard]] bool empty() const { return calls_ == 0; }

  void SleepUnlessClosed(absl::Duration time) const {
    closed_.WaitForNotificationWithTimeout(time);
  }

  // It polls, which happens once in a daemon's life and spares every call a lock.
  void WaitUntilEmpty(absl::Duration timeout) const {
    constexpr absl::Duration kStep = absl::Milliseconds(5);
    for (; !empty() && timeout > absl::ZeroDuration(); timeout -= kStep) absl::SleepFor(kStep);
  }

 private:
  std::atomic<int> calls_ = 0;
  absl::Notification closed_;
};

}  // namespace pangolin::server
