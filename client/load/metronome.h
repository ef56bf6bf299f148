// Wakes a completion queue shortly before each call of a schedule is due.
#pragma once

#include <sys/prctl.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>

#include "client/load/schedule.h"

namespace pangolin::load {

// gRPC rounds a wait up to whole milliseconds, which would count as latency. To spin instead would
// take a core from the server or its disk: in a virtual machine that held syncs up for 12 ms.
class Metronome {
 public:
  // The time that a thread takes to wake. The driver spins through what is left of it.
  static constexpr std::chrono::microseconds kLead{60};

  // The queue gets `tag`, and no other until Heard has been called.
  Metronome(Schedule schedule, grpc::CompletionQueue& queue, void* tag)
      : thread_([this, schedule, &queue, tag](const std::stop_token& stop) {
          Run(stop, schedule, queue, tag);
        }) {}

  void Heard() { ringing_ = false; }

 private:
  void Run(const std::stop_token& stop, Schedule schedule, grpc::CompletionQueue& queue,
           void* tag) {
    prctl(PR_SET_TIMERSLACK, 1);
    std::mutex mutex;
    std::condition_variable_any wake;
    for (std::unique_lock lock(mutex);;) {
      wake.wait_until(lock, stop, schedule.Take() - kLead, [] { return false; });
      if (stop.stop_requested()) return;
      if (!ringing_.exchange(true)) alarm_.Set(&queue, gpr_inf_past(GPR_CLOCK_MONOTONIC), tag);
    }
  }

  grpc::Alarm alarm_;
  std::atomic<bool> ringing_ = false;
  std::jthread thread_;  // last, so that it stops first
};

}  // namespace pangolin::load
