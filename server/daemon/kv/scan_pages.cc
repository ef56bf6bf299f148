#include "server/daemon/kv/scan_pages.h"

#include <algorithm>
#include <array>

namespace pangolin::server {
namespace {

constexpr size_t kScanPageBytes = size_t{1} << 20;
// Bounds the time that a page of tiny entries keeps a worker from other calls.
constexpr uint64_t kScanPageEntries = 1024;

}  // namespace

// Only a page's first entry can be larger than the page, and that leaves the cursor pending.
uint64_t EstimatePageBytes(Store& store, const ScanPlan& plan) {
  uint64_t bytes = kScanPageBytes;
  if (!plan.cursor.pending || plan.cursor.options.keys_only) return bytes;
  ScanCursor ahead = plan.cursor;
  ahead.options.keys_only = true;
  const absl::StatusOr<std::vector<ScanEntry>> first = store.Scan(ahead, 1, kScanPageBytes);
  if (!first.ok() || first->empty()) return bytes;  // ReadPage meets any error again

  Batch probe{.operations = {{.kind = Operation::Kind::kGet, .key = first->front().key}}};
  probe.may_read = [&bytes](uint64_t value_bytes) {
    bytes = std::max(bytes, value_bytes);
    return false;
  };
  store.Execute(std::array{&probe});
  return bytes;
}

absl::StatusOr<std::vector<ScanEntry>> ReadPage(Store& store, ScanPlan& plan) {
  const size_t most = std::min(plan.entries_left, kScanPageEntries);
  absl::StatusOr<std::vector<ScanEntry>> page =
      plan.cursor.pending ? store.Scan(plan.cursor, most, kScanPageBytes)
                          : store.TryScan(plan.cursor, most, kScanPageBytes);
  if (page.ok()) plan.entries_left -= page->size();
  return page;
}

}  // namespace pangolin::server
