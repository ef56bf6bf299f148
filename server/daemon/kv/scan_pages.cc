#include "server/daemon/kv/scan_pages.h"

#include <algorithm>
#include <array>

namespace pangolin::server {
namespace {

constexpr size_t kScanPageBytes = size_t{1} << 20;
// Bounds the time that a page of tiny entries keeps a worker from other calls.
constexpr uint64_t kScanPageEntries = 1024;

}  // namespace

// Only a page's first entry can be larger than the page. Two lookups cost far less than reading
// every page on another thread would.
uint64_t EstimatePageBytes(Store& store, const ScanPlan& plan) {
  uint64_t bytes = kScanPageBytes;
  if (plan.cursor.options.keys_only) return bytes;
  ScanCursor ahead = plan.cursor;
  ahead.options.keys_only = true;
  const absl::StatusOr<std::vector<ScanEntry>> first = store.Scan(ahead, 1, kScanPageBytes);
  if (!first.ok() || first->empty()) return bytes;  // ReadPage meets any error again

  Batch probe{.operations = {{.kind = Operation::Kind::kGet, .key = first->front().key}}};
  probe.may_read = [&bytes](uint64_t value_bytes) {
    bytes = std::max(bytes, value_bytes);
    return false;
  };
  store.TryExecute(std::array{&probe});
  // What has to wait counts as large, which takes it off the worker.
  return probe.pending > 0 ? std::max<uint64_t>(bytes, 2 * kScanPageBytes) : bytes;
}

absl::StatusOr<std::vector<ScanEntry>> ReadPage(Store& store, ScanPlan& plan) {
  absl::StatusOr<std::vector<ScanEntry>> page =
      store.Scan(plan.cursor, std::min(plan.entries_left, kScanPageEntries), kScanPageBytes);
  if (page.ok()) plan.entries_left -= page->size();
  return page;
}

}  // namespace pangolin::server
