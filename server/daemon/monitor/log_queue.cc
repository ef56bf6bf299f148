#include "server/daemon/monitor/log_queue.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin::server {

void LogQueue::Add(absl::FunctionRef<LogLine()> make_line) {
  const Clock::time_point now = Clock::now();
  const std::scoped_lock lock(mutex_);
  if (paid_until_ - now >= burst_lines_ * time_per_line_ || std::ssize(queued_) >= burst_lines_) {
    ++left_out_;
    return;
  }
  paid_until_ = std::max(paid_until_, now) + time_per_line_;
  queued_.push_back(make_line());
}

void LogQueue::Flush(bool last) {
  const Clock::time_point now = Clock::now();
  std::unique_lock lock(mutex_);
  std::vector<LogLine> lines = std::exchange(queued_, {});
  if (left_out_ > 0 && (last || now >= next_count_)) {
    lines.push_back({.level = spdlog::level::warn,
                     .message = absl::StrCat(left_out_, " more ", what_, " were not logged"),
                     .fields = {{"event", "left_out"}, {"count", left_out_}}});
    left_out_ = 0;
    next_count_ = now + time_per_line_;
  }
  lock.unlock();
  for (const LogLine& line : lines) WriteLog(line);
}

}  // namespace pangolin::server
