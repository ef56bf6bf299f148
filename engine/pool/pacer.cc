#include "engine/pool/pacer.h"

#include <algorithm>
#include <cmath>

namespace pangolin {
namespace {

using std::chrono::milliseconds;

constexpr milliseconds kPeriod{100};
constexpr double kSecondsPerEpoch = 4;
constexpr double kHalfLifeSeconds = 1;

// A commit's sync waits for the step that is being written. So steps are small while there is time.
constexpr size_t kEasyPages = 16;
constexpr size_t kHurriedPages = 256;
constexpr milliseconds kEasyRest{1};
constexpr milliseconds kQuiet{50};

}  // namespace

void Pacer::WatchWriters(Clock::time_point now) {
  Journal& journal = engine_.journal;
  if (const uint64_t logged = journal.bytes_logged(); logged > logged_bytes_) {
    logged_bytes_ = logged;
    last_write_ = now;
  }
  if (now - period_start_ < kPeriod) return;
  const double seconds = std::chrono::duration<double>(now - period_start_).count();
  bytes_per_second_ = std::max(static_cast<double>(logged_bytes_ - logged_before_period_) / seconds,
                               bytes_per_second_ * std::exp2(-seconds / kHalfLifeSeconds));
  period_start_ = now;
  logged_before_period_ = logged_bytes_;
  // The pool's own log will do for writers that take a second to fill an epoch of it. A longer one
  // holds more changes in memory, and recovery reads all of it into memory.
  wants_loans_ = bytes_per_second_ > static_cast<double>(journal.max_record_bytes());
  const auto wanted_bytes = static_cast<uint64_t>(bytes_per_second_ * kSecondsPerEpoch);
  journal.borrower().set_appetite(
      wants_loans_ ? std::min(wanted_bytes, engine_.volume.media.backlog()->bound()) : 0);
}

Pacer::Clock::duration Pacer::Round() {
  Journal& journal = engine_.journal;
  const Clock::time_point now = Clock::now();
  WatchWriters(now);
  const Journal::Race race = journal.race();
  const bool is_due = !race.under_way && (race.memory_used > 0.7F ||
                                          (!wants_loans_ && journal.borrower().chunks_held() > 0));
  if (!race.under_way && !is_due) {
    if (!wants_loans_) engine_.volume.media.backlog()->Trim();
    return kPeriod;
  }
  // Ahead of the marks at which writers have to help.
  const bool hurried = race.log_used > 0.1F + 0.6F * race.written || race.memory_used > 0.85F ||
                       now - last_write_ > kQuiet;
  // Each step takes a sync, which busy writers cannot spare for a few pages.
  if (wants_loans_ && !hurried && !is_due) return 2 * kEasyRest;
  const absl::Status status = journal.Advance(hurried ? kHurriedPages : kEasyPages, is_due);
  engine_.mender.Settle();
  // Status shows what a failure means. A bad sector can take seconds to fail.
  if (!status.ok()) return std::max<Clock::duration>(10 * kPeriod, 10 * (Clock::now() - now));
  return hurried ? milliseconds(0) : kEasyRest;
}

}  // namespace pangolin
