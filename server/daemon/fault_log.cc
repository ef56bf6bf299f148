#include "server/daemon/fault_log.h"

#include <algorithm>
#include <utility>

#include <spdlog/spdlog.h>

#include "server/common/describe.h"

namespace pangolin::server {

void FaultLog::Record(const FaultEvent& event) {
  const Clock::time_point now = Clock::now();
  const std::scoped_lock lock(mutex_);
  if (paid_until_ - now >= kBurstLines * kTimePerLine || std::ssize(queued_) >= kBurstLines) {
    ++left_out_;
    if (!event.repaired) ++left_out_beyond_repair_;
    return;
  }
  paid_until_ = std::max(paid_until_, now) + kTimePerLine;
  queued_.push_back(event);
}

void FaultLog::Flush() {
  std::unique_lock lock(mutex_);
  const std::vector<FaultEvent> events = std::exchange(queued_, {});
  const uint64_t left_out = std::exchange(left_out_, 0);
  const uint64_t beyond_repair = std::exchange(left_out_beyond_repair_, 0);
  lock.unlock();

  for (const FaultEvent& event : events) {
    spdlog::log(event.repaired ? spdlog::level::warn : spdlog::level::err, DescribeFault(event));
  }
  if (left_out > 0) {
    spdlog::warn("{} more faults were not logged, {} of them beyond repair: see pangolinctl events",
                 left_out, beyond_repair);
  }
}

}  // namespace pangolin::server
