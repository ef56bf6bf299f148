// The store's background thread: it frees expired keys, and sweeps after a loss.
#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "engine/kv/reaper.h"

namespace pangolin::kv {

class Janitor {
 public:
  Janitor(Workspace& space, Mutator& mutator, Reaper& reaper)
      : space_(space), mutator_(mutator), reaper_(reaper), thread_([this] { Run(); }) {}
  Janitor(const Janitor&) = delete;
  Janitor& operator=(const Janitor&) = delete;
  ~Janitor();

 private:
  using Clock = std::chrono::steady_clock;

  void Run();
  // Returns false if the janitor is stopping.
  bool Rest(Clock::duration time);

  Workspace& space_;
  Mutator& mutator_;
  Reaper& reaper_;
  std::mutex mutex_;
  std::condition_variable wake_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace pangolin::kv
