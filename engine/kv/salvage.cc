// Copies what can still be read of one store into another, without its index.
#include <string>
#include <vector>

#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/store_impl.h"

namespace pangolin {
namespace {

// Gathers records, so that many share a commit.
class Copier {
 public:
  explicit Copier(kv::Writer& writer) : writer_(writer) {}

  absl::Status Add(const kv::RecordView& record, std::string value) {
    bytes_ += record.key.size() + value.size();
    records_.push_back({std::string(record.key),
                        std::move(value),
                        {record.header.version, record.header.expire_unix_millis}});
    return records_.size() < 4096 && bytes_ < 4 * kMiB ? absl::OkStatus() : Flush();
  }

  absl::Status Flush() {
    Batch batch;
    for (const Copy& copy : records_) {
      batch.operations.push_back({Operation::Kind::kPut, copy.key, copy.value});
    }
    uint64_t read_bytes = 0;
    std::vector<kv::Step> steps;
    kv::AddSteps(batch, read_bytes, steps);
    for (kv::Step& step : steps) step.stamp = &records_[step.first].stamp;
    writer_.Submit(steps);
    records_.clear();
    bytes_ = 0;
    for (const Result& result : batch.results) {
      if (absl::IsAborted(result.status)) continue;  // a newer version of the key came first
      PGL_RETURN_IF_ERROR(result.status);
    }
    return absl::OkStatus();
  }

 private:
  struct Copy {
    std::string key;
    std::string value;
    kv::Stamp stamp;
  };

  kv::Writer& writer_;
  std::vector<Copy> records_;
  size_t bytes_ = 0;
};

}  // namespace

// A free marks its slot dead under a checksum, and an overwrite frees or replaces the old record in
// the same commit. So every live record is the current one of its key.
absl::StatusOr<SalvageReport> Store::Salvage(Pool& from, Store& to) {
  if (to.key_count() != 0) return absl::FailedPreconditionError("the new store is not empty");
  SalvageReport report;
  Copier copier(to.impl_->writer);
  kv::Workspace source(from, nullptr);
  PGL_RETURN_IF_ERROR(from.ForEachObject([&](ObjectId /*id*/, ObjectView object) {
    if (object.type != kv::kRecordType) return absl::OkStatus();
    const std::optional<kv::RecordView> record = kv::RecordView::Parse(object.bytes);
    std::string value;
    if (record && source.reader.Value(*record, value).ok()) {
      return copier.Add(*record, std::move(value));
    }
    ++report.records_incomplete;
    return absl::OkStatus();
  }));
  PGL_RETURN_IF_ERROR(copier.Flush());
  report.records_copied = to.key_count();
  report.objects_lost = from.GetStatus().lost_objects;

  // Deleted keys may have had higher versions than any that was copied.
  kv::Workspace& target = to.impl_->space;
  const std::scoped_lock lock(target.writing);
  target.transaction.SetAnchor(
      kv::kVersionAnchor,
      std::max(from.anchor(kv::kVersionAnchor), target.pool.anchor(kv::kVersionAnchor)));
  PGL_RETURN_IF_ERROR(target.Commit());
  return report;
}

}  // namespace pangolin
