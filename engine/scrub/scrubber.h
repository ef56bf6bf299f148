// Runs scrub passes: on request, paced in the background, and when something calls for one.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <thread>

#include <absl/status/statusor.h>
#include <pangolin/options.h>

#include "engine/scrub/scrub_pass.h"

namespace pangolin {

class Scrubber {
 public:
  // Starts a thread if the options or the ledger ask for any background work.
  Scrubber(Engine& engine, const PoolOptions& options);
  Scrubber(const Scrubber&) = delete;
  Scrubber& operator=(const Scrubber&) = delete;
  ~Scrubber() { Stop(); }

  void Stop();

  // A whole pass at full speed, on the calling thread.
  absl::StatusOr<ScrubProgress> Scrub(ScrubObserver observer);

  [[nodiscard]] ScrubProgress progress() const;

 private:
  using Clock = std::chrono::steady_clock;

  void Run();
  // Returns early if the scrubber is stopping or a pass at full speed is due.
  void RunPacedPass();
  bool SleepUntil(Clock::time_point time);
  void CountCommit();

  Engine& engine_;
  const std::chrono::milliseconds interval_;
  const uint64_t every_transactions_;
  std::atomic<uint64_t> commits_{0};

  mutable std::mutex mutex_;
  std::condition_variable wake_;
  std::atomic<bool> stopping_{false};
  bool pass_due_ = false;
  int fast_passes_ = 0;  // while any run, status shows them and not the paced one
  ScrubProgress progress_;
  std::thread thread_;
};

}  // namespace pangolin
