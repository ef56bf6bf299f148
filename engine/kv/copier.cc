#include "engine/kv/copier.h"

#include <algorithm>
#include <utility>

#include "engine/base/status.h"
#include "engine/kv/store_impl.h"

namespace pangolin::kv {

absl::Status Copier::Add(StampedRecord record) {
  bytes_ += record.key.size() + record.value.size();
  records_.push_back(std::move(record));
  return records_.size() < 4096 && bytes_ < 4 * kMiB ? absl::OkStatus() : Flush();
}

absl::Status Copier::Flush() {
  Batch batch;
  for (const StampedRecord& record : records_) {
    batch.operations.push_back({Operation::Kind::kPut, record.key, record.value});
  }
  uint64_t read_bytes = 0;
  std::vector<Step> steps;
  AddSteps(batch, read_bytes, steps);
  for (Step& step : steps) step.stamp = &records_[step.first].stamp;
  to_.writer.Submit(steps);
  records_.clear();
  bytes_ = 0;
  for (const Result& result : batch.results) {
    if (absl::IsAborted(result.status)) continue;  // a newer version of the key came first
    PGL_RETURN_IF_ERROR(result.status);
  }
  return absl::OkStatus();
}

absl::Status Copier::Finish(uint64_t last_version) {
  PGL_RETURN_IF_ERROR(Flush());
  Workspace& space = to_.space;
  const std::scoped_lock lock(space.writing);
  space.transaction.SetAnchor(kVersionAnchor,
                              std::max(last_version, space.pool.anchor(kVersionAnchor)));
  return space.Commit();
}

}  // namespace pangolin::kv
