#include "engine/scrub/scrubber.h"

#include <algorithm>
#include <utility>

namespace pangolin {
namespace {

// How often a paced pass saves its place and reads the kernel's bad-block list.
constexpr std::chrono::seconds kHousekeepingPeriod{5};
constexpr std::chrono::seconds kOutagePause{1};
// Keeps sums of times within the clock's range.
constexpr std::chrono::milliseconds kMaxInterval = std::chrono::years(50);

}  // namespace

Scrubber::Scrubber(Engine& engine, const PoolOptions& options)
    : engine_(engine),
      interval_(std::min(options.scrub_interval, kMaxInterval)),
      every_transactions_(options.scrub_every_transactions),
      pass_due_(engine.volume.ledger.scrub_wanted()) {
  progress_.total_bytes = engine.volume.geometry.end();
  if (options.dry_run) return;
  if (every_transactions_ > 0) engine.on_commit = [this] { CountCommit(); };
  if (pass_due_ || interval_.count() > 0 || every_transactions_ > 0) {
    thread_ = std::thread([this] { Run(); });
  }
}

void Scrubber::Stop() {
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  if (thread_.joinable()) thread_.join();
}

void Scrubber::CountCommit() {
  if ((commits_.fetch_add(1, std::memory_order_relaxed) + 1) % every_transactions_ != 0) return;
  const std::scoped_lock lock(mutex_);
  pass_due_ = true;
  wake_.notify_all();
}

ScrubProgress Scrubber::progress() const {
  const std::scoped_lock lock(mutex_);
  return progress_;
}

absl::StatusOr<ScrubProgress> Scrubber::Scrub(ScrubObserver observer) {
  ScrubPass pass(engine_, 0);
  std::unique_lock lock(mutex_);
  ++fast_passes_;
  absl::Status status;
  while (status.ok() && !pass.progress().done) {
    lock.unlock();
    status = pass.Step();
    if (status.ok() && (!observer(pass.progress()) || stopping_)) {
      status = absl::CancelledError("the scrub was stopped");
    }
    lock.lock();
    progress_ = pass.progress();
  }
  --fast_passes_;
  if (!pass.progress().done) return status;
  return pass.progress();
}

bool Scrubber::SleepUntil(Clock::time_point time) {
  std::unique_lock lock(mutex_);
  return !wake_.wait_until(lock, time, [&] { return stopping_ || pass_due_; });
}

void Scrubber::RunPacedPass() {
  Volume& volume = engine_.volume;
  ScrubPass pass(engine_, volume.ledger.scrub_cursor());
  if (pass.progress().done) volume.ledger.SetScrubCursor(0);
  const auto time_for = [&](uint64_t bytes) {
    const double share =
        static_cast<double>(bytes) / static_cast<double>(pass.progress().total_bytes);
    return std::chrono::duration_cast<Clock::duration>(interval_ * share);
  };
  const uint64_t first_byte = pass.progress().scanned_bytes;
  const Clock::time_point start = Clock::now();
  Clock::time_point housekeeping = start + kHousekeepingPeriod;
  while (!pass.progress().done) {
    if (!pass.Step().ok()) {
      if (!SleepUntil(Clock::now() + kOutagePause)) return;
      continue;
    }
    volume.ledger.SetScrubCursor(pass.next_step());
    {
      const std::scoped_lock lock(mutex_);
      if (fast_passes_ == 0) progress_ = pass.progress();
    }
    const Clock::time_point next = start + time_for(pass.progress().scanned_bytes - first_byte);
    do {
      if (!SleepUntil(std::min(next, housekeeping))) return;
      if (Clock::now() < housekeeping) continue;
      // Status shows what either failure means.
      engine_.mender.RepairListedPages().IgnoreError();
      volume.SaveLedger().IgnoreError();
      housekeeping = Clock::now() + kHousekeepingPeriod;
    } while (Clock::now() < next);
  }
}

void Scrubber::Run() {
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    if (interval_.count() <= 0) wake_.wait(lock, [&] { return stopping_ || pass_due_; });
    if (stopping_) return;
    const bool due = std::exchange(pass_due_, false);
    lock.unlock();
    if (due) {
      while (absl::IsUnavailable(Scrub([](const ScrubProgress&) { return true; }).status()) &&
             SleepUntil(Clock::now() + kOutagePause)) {
      }
    } else {
      RunPacedPass();
    }
    lock.lock();
  }
}

}  // namespace pangolin
