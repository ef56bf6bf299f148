// Copies what can still be read of one store into another, without its index.
#include <algorithm>
#include <string>
#include <utility>

#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/backup/copier.h"
#include "engine/kv/read/reading.h"

namespace pangolin {

// A free marks its slot dead under a checksum, and an overwrite frees or replaces the old record in
// the same commit. So every live record is the current one of its key.
absl::StatusOr<SalvageReport> Store::Salvage(Pool& from, Store& to) {
  if (to.key_count() != 0) return absl::FailedPreconditionError("the new store is not empty");
  SalvageReport report;
  kv::Copier copier(to);
  kv::Committed source(from, {.cache_bytes = 0});
  const kv::StoreClock::Saved time = kv::SavedTime(from);
  PGL_RETURN_IF_ERROR(from.ForEachObject([&](ObjectId /*id*/, ObjectView object) {
    if (object.type != kv::kRecordType) return absl::OkStatus();
    const std::optional<kv::RecordView> record = kv::RecordView::Parse(object.bytes);
    if (record && record->IsExpiredAt(time.floor_millis)) return absl::OkStatus();
    std::string value;
    const auto read_value = [&](kv::Reader& reader) {
      reader.VerifyAll();
      return reader.Value(*record, value);
    };
    if (record && kv::Read(source, read_value).ok()) {
      return copier.Add(
          {std::string(record->key),
           std::move(value),
           {record->header.version,
            kv::ToUnixMillis(record->header.expire_unix_millis, time.offset_millis)}});
    }
    ++report.records_incomplete;
    return absl::OkStatus();
  }));
  PGL_RETURN_IF_ERROR(copier.Finish(from.anchor(kv::kVersionAnchor)));
  report.records_copied = to.key_count();
  report.objects_lost =
      std::max<uint64_t>(from.GetStatus().lost_objects, from.LostObjects().size());
  // What a store in doubt has lost may have left no trace.
  if ((from.anchor(kv::kDoubtAnchor) & kv::kLostFlag) != 0 && report.objects_lost == 0)
    report.objects_lost = 1;
  return report;
}

}  // namespace pangolin
