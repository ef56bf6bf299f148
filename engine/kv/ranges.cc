// The calls of Store that count or delete a range, a slice at a time.
#include <array>
#include <utility>

#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/read/scan.h"
#include "engine/kv/store_impl.h"

namespace pangolin {

absl::Status Store::CountSome(ScanCursor& cursor, uint64_t& count) {
  constexpr size_t kMostKeys = 8192;
  PGL_ASSIGN_OR_RETURN(
      const std::vector<ScanEntry> keys,
      kv::ListKeys(impl_->committed, cursor, kMostKeys, kv::Listing::kLiveKeys, true));
  count += keys.size();
  return absl::OkStatus();
}

absl::Status Store::DeleteSome(ScanCursor& cursor, uint64_t& count,
                               std::function<bool()> abandoned) {
  constexpr size_t kMostKeys = 1024;
  ScanCursor ahead = cursor;
  PGL_ASSIGN_OR_RETURN(
      const std::vector<ScanEntry> keys,
      kv::ListKeys(impl_->committed, ahead, kMostKeys, kv::Listing::kAllKeys, true));
  Batch batch{.abandoned = std::move(abandoned)};
  for (const ScanEntry& entry : keys) {
    batch.operations.push_back({Operation::Kind::kDelete, entry.key});
  }
  Execute(std::array{&batch});
  absl::Status status;
  for (const Result& result : batch.results) {
    status.Update(result.status);
    count += result.status.ok() && result.found ? 1 : 0;
  }
  if (status.ok()) cursor = std::move(ahead);
  return status;
}

}  // namespace pangolin
