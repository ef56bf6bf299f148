#include "engine/kv/backup/copier.h"

#include <algorithm>
#include <random>
#include <utility>

#include "engine/base/status.h"
#include "engine/kv/store_impl.h"
#include "engine/kv/write/relocation.h"

namespace pangolin::kv {

// The other store may have gone on after the copy was taken, and so may other copies of it. A
// random jump needs no trust in a clock. It takes a share of what is left, so any number of copies
// of copies stay below 2^53, where JSON's numbers stop being exact.
uint64_t FarPast(uint64_t version) {
  constexpr uint64_t kLimit = uint64_t{1} << 53;
  const uint64_t left = kLimit - std::min(version, kLimit);
  std::random_device random;
  return version + left / 256 + std::uniform_int_distribution<uint64_t>(0, left / 32)(random);
}

absl::Status Copier::Add(StampedRecord record) {
  bytes_ += record.key.size() + record.value.size();
  records_.push_back(std::move(record));
  return records_.size() < 4096 && bytes_ < 4 * kMiB ? absl::OkStatus() : Flush();
}

// Keys that come out of order leave their leaves partly empty, which the other store's may not be.
// And the last puts into a full store take larger slots, which leaves it fewer runs with room.
absl::Status Copier::Flush() {
  absl::Status status = StoreGathered();
  for (size_t left = SIZE_MAX; IsPoolFull(status) && records_.size() < left;) {
    left = records_.size();
    {
      const std::scoped_lock lock(to_.serial);
      PGL_RETURN_IF_ERROR(PackIndex(to_.serial));
    }
    status = StoreGathered();
  }
  while (IsPoolFull(status)) {
    {
      const std::scoped_lock lock(to_.serial);
      PGL_ASSIGN_OR_RETURN(const bool gained, Squeeze(to_.serial, to_.expiry));
      if (!gained) break;
    }
    status = StoreGathered();
  }
  records_.clear();
  bytes_ = 0;
  return status;
}

absl::Status Copier::StoreGathered() {
  Batch batch;
  for (const StampedRecord& record : records_) {
    batch.operations.push_back({Operation::Kind::kPut, record.key, record.value});
  }
  ReadCount read_count;
  std::vector<Request> requests;
  AddRequests(batch, 0, read_count, requests);
  for (Request& request : requests) request.stamp = &records_[request.first].stamp;
  to_.serial_writer.Submit(requests);
  std::vector<StampedRecord> refused;
  absl::Status full;
  for (size_t index = 0; index < records_.size(); ++index) {
    const absl::Status& status = batch.results[index].status;
    if (status.ok() || absl::IsAborted(status)) continue;  // a newer version of the key came first
    if (!IsPoolFull(status)) return status;
    full = status;
    refused.push_back(std::move(records_[index]));
  }
  records_ = std::move(refused);
  return full;
}

absl::Status Copier::Finish(uint64_t last_version) {
  PGL_RETURN_IF_ERROR(Flush());
  SerialWorkspace& space = to_.serial;
  const std::scoped_lock lock(space);
  const uint64_t highest = std::max(last_version, space.pool().anchor(kVersionAnchor));
  space.SetAnchor(kVersionAnchor, FarPast(highest));
  return space.Commit();
}

}  // namespace pangolin::kv
