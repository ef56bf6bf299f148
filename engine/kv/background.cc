#include "engine/kv/background.h"

#include <algorithm>

namespace pangolin::kv {
namespace {

constexpr std::chrono::milliseconds kIdlePeriod{200};
constexpr int kRestPerWork = 9;  // so that it takes a tenth of a core at most

void SaveClockStep(SerialWorkspace& space) {
  LazyTime time(space.store().clock());
  time.Renew();  // which is how the clock notices one
  if (SavedTime(space.pool()).offset_millis == space.store().clock().offset_millis()) return;
  space.SaveTime(time);
  space.Commit().IgnoreError();
}

}  // namespace

Background::~Background() {
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  thread_.join();
}

bool Background::RestUntil(Clock::time_point time) {
  do {
    ReapIfDue();
    std::unique_lock lock(mutex_);
    if (wake_.wait_until(lock, std::min(time, next_reaping_), [&] { return stopping_; })) {
      return false;
    }
  } while (Clock::now() < time);
  return true;
}

// Errors are left for status to show: they mean damage, or a pool that is read-only.
void Background::ReapIfDue() {
  if (Clock::now() < next_reaping_) return;
  constexpr uint64_t kSliceBudget = 512;
  const std::scoped_lock lock(space_);
  const Clock::time_point start = Clock::now();
  SaveClockStep(space_);
  reaper_.Reap(kSliceBudget).IgnoreError();
  Backfill& backfill = reaper_.backfill();
  if (!reaper_.behind() && backfill.IsDue()) backfill.RunSlice(true).IgnoreError();
  const Clock::time_point end = Clock::now();
  // A backlog may have half of the writer's time.
  next_reaping_ = end + (reaper_.behind()     ? end - start
                         : backfill.in_pass() ? kRestPerWork * (end - start)
                                              : kIdlePeriod);
}

// It runs at full speed once it is known that there is damage.
void Background::Audit() {
  constexpr std::chrono::milliseconds kWorkPeriod{2};
  bool urgent = auditor_.IsUrgent();
  Clock::duration worked{};
  Clock::time_point resumed = Clock::now();
  const auto go_on = [&] {
    const Clock::time_point now = Clock::now();
    if (now - resumed < kWorkPeriod) return true;
    worked += now - resumed;
    urgent = urgent || auditor_.IsUrgent();
    const bool rested = RestUntil(urgent ? now : now + kRestPerWork * (now - resumed));
    resumed = Clock::now();
    return rested;
  };
  const absl::StatusOr<Auditor::Outcome> outcome = auditor_.Run(Auditor::Mode::kBackground, go_on);
  if (outcome.ok() && !outcome->obstacle.ok()) {
    next_audit_ = Clock::now() + std::max<Clock::duration>(5 * kIdlePeriod, kRestPerWork * worked);
  }
}

void Background::Run() {
  next_reaping_ = Clock::now() + kIdlePeriod;
  while (RestUntil(Clock::now() + kIdlePeriod)) {
    if (Clock::now() >= next_audit_ && (auditor_.IsUrgent() || auditor_.IsDue())) Audit();
  }
}

}  // namespace pangolin::kv
