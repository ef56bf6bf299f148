// The store's background thread: it frees expired keys, and audits after a scrub or a loss.
#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "engine/kv/audit/auditor.h"
#include "engine/kv/expiry/reaper.h"

namespace pangolin::kv {

class Background {
 public:
  Background(SerialWorkspace& space, Reaper& reaper, Auditor& auditor)
      : space_(space), reaper_(reaper), auditor_(auditor), thread_([this] { Run(); }) {}
  Background(const Background&) = delete;
  Background& operator=(const Background&) = delete;
  ~Background();

 private:
  using Clock = std::chrono::steady_clock;

  void Run();
  void ReapIfDue();
  void Audit();
  // Reaps meanwhile. Returns false if the thread is to stop.
  bool RestUntil(Clock::time_point time);

  SerialWorkspace& space_;
  Reaper& reaper_;
  Auditor& auditor_;
  Clock::time_point next_reaping_;
  Clock::time_point next_audit_;
  std::mutex mutex_;
  std::condition_variable wake_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace pangolin::kv
