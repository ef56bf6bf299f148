// The verb that verifies a whole pool, and repairs it if asked to.

#include <unistd.h>

#include <atomic>
#include <iostream>
#include <memory>
#include <vector>

#include <absl/strings/str_format.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/common/describe.h"
#include "server/common/stores.h"
#include "server/pool_tool/commands.h"

namespace pangolin::server {
namespace {

constexpr size_t kMaxFaultsShown = 20;
constexpr size_t kMaxLostKeysShown = 1000;

// Redraws one line on a terminal. Anywhere else it prints a line for each quarter.
class ProgressMeter {
 public:
  void Show(const ScrubProgress& progress) {
    if (progress.total_bytes == 0) return;
    const uint64_t step = on_terminal_ ? 1 : 25;
    const uint64_t percent = progress.scanned_bytes * 100 / progress.total_bytes / step * step;
    if (percent < next_percent_) return;
    next_percent_ = percent + step;
    const std::string line =
        absl::StrFormat("checked %3d%% of %s", percent, FormatBytes(progress.total_bytes));
    std::cerr << line << (on_terminal_ && percent < 100 ? '\r' : '\n');
  }

 private:
  bool on_terminal_ = isatty(STDERR_FILENO) == 1;
  uint64_t next_percent_ = 0;
};

void PrintFaults(const Pool& pool, bool repair) {
  std::vector<FaultEvent> events = pool.ListEvents(kMaxFaultsShown + 1);
  const bool more = events.size() > kMaxFaultsShown;
  if (more) events.pop_back();
  for (const FaultEvent& event : events) {
    std::cout << (event.repaired && !repair ? DescribeDamage(event) + ": repairable"
                                            : DescribeFault(event))
              << '\n';
  }
  if (more) std::cout << "(more faults are not shown)\n";
}

bool HasLoss(const PoolStatus& status) {
  return status.health == Health::kDataLoss || status.unreadable_pages > 0;
}

absl::Status PrintLoss(Store& store, const PoolStatus& status) {
  if (status.unreadable_pages > 0) {
    std::cout << "unreadable: " << DescribeUnreadable(status.unreadable_pages) << '\n'
              << "Check the disk, and run this again. If the pages never return, give them up with "
                 "--repair --accept-loss.\n";
  }
  const absl::StatusOr<LostKeys> lost = store.ListLostKeys(kMaxLostKeysShown);
  // The list may itself depend on those pages.
  if (status.unreadable_pages > 0 && absl::IsUnavailable(lost.status())) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(lost.status());
  for (const std::string& key : lost->keys) std::cout << "lost key " << DescribeKey(key) << '\n';
  if (lost->truncated) std::cout << "(more lost keys are not shown)\n";
  if (!lost->keys.empty()) std::cout << "Overwrite or delete each lost key to clear it.\n";
  if (lost->lost_index_nodes > 0) {
    std::cout << lost->lost_index_nodes << " lost index nodes hide keys until they are rebuilt.\n";
  }
  for (const auto& [first, end] : lost->ranges) {
    std::cout << "keys may be lost " << DescribeRange(first, end) << '\n';
  }
  if (!lost->ranges.empty() || (lost->keys.empty() && status.unreadable_pages == 0)) {
    std::cout << "Keys whose names are not known read as missing once you have run this with "
                 "--repair --accept-loss.\n";
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<ExitStatus> RunCheck(const std::string& path, const CheckOptions& options) {
  // The pool's own totals cover its whole life; this counts what this run finds.
  std::atomic<uint64_t> repaired = 0;
  const PoolOptions pool_options{
      .dry_run = !options.repair,
      .accept_log_loss = options.accept_log_loss,
      .on_fault = [&repaired](const FaultEvent& event) { repaired += event.repaired ? 1 : 0; }};
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> store,
                       OpenStore(path, pool_options, OfflineStoreOptions()));

  ProgressMeter meter;
  PGL_ASSIGN_OR_RETURN(const ScrubProgress pass, store->Scrub([&](const ScrubProgress& progress) {
    meter.Show(progress);
    return true;
  }));
  meter.Show(pass);

  PrintFaults(store->pool(), options.repair);
  // After the scrub, so that nothing is given up that could be repaired.
  if (const PoolStatus found = store->pool().GetStatus(); options.accept_loss && HasLoss(found)) {
    PGL_RETURN_IF_ERROR(store->AcceptLoss());
    std::cout << "accepted " << DescribeHealth(found) << '\n';
  }
  const PoolStatus status = store->pool().GetStatus();
  if (HasLoss(status)) PGL_RETURN_IF_ERROR(PrintLoss(*store, status));
  if (!status.file_system_warning.empty()) {
    std::cout << "warning: " << status.file_system_warning << '\n';
  }
  const uint64_t key_count = store->key_count();
  PGL_RETURN_IF_ERROR(store->Close());

  const bool damage_left = repaired > 0 && !options.repair;
  std::cout << absl::StrFormat("%d keys, %d faults %s, %d objects beyond repair\n", key_count,
                               repaired.load(), options.repair ? "repaired" : "repairable",
                               status.lost_objects);
  if (damage_left) std::cout << "Nothing was changed. Run again with --repair to repair.\n";
  if (damage_left && status.health == Health::kOk) return ExitStatus::kDegraded;
  std::cout << "health: " << DescribeHealth(status) << '\n';
  return ExitStatusOf(status.health);
}

}  // namespace pangolin::server
