#include "engine/kv/janitor.h"

#include <optional>

#include "engine/kv/loss.h"

namespace pangolin::kv {

Janitor::~Janitor() {
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  thread_.join();
}

bool Janitor::Rest(Clock::duration time) {
  std::unique_lock lock(mutex_);
  return !wake_.wait_for(lock, time, [&] { return stopping_; });
}

// Errors are left for status to show: they mean damage, or a pool that is read-only.
void Janitor::Run() {
  constexpr std::chrono::milliseconds kIdlePeriod{200};
  constexpr int kRestPerWork = 9;  // so reaping takes a tenth of the writer's time at most
  std::optional<std::pair<uint64_t, uint64_t>> swept_at;
  for (Clock::duration rest = kIdlePeriod; Rest(rest);) {
    std::unique_lock lock(space_.writing);
    const Clock::time_point start = Clock::now();
    if (reaper_.in_pass() || reaper_.IsDue()) reaper_.RunSlice().IgnoreError();
    rest = reaper_.in_pass() ? kRestPerWork * (Clock::now() - start) : kIdlePeriod;
    const std::pair losses(space_.pool.anchor(kSweepAnchor), mutator_.lost_dropped());
    lock.unlock();
    if (losses.first == 0 || swept_at == losses) continue;
    swept_at = losses;
    Sweep(space_, [&] {
      const std::scoped_lock stop_lock(mutex_);
      return !stopping_;
    }).IgnoreError();
  }
}

}  // namespace pangolin::kv
