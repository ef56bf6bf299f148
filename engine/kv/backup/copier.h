// Fills a new store with records from another, keeping their versions and expiry.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <absl/status/status.h>
#include <pangolin/store.h>

#include "engine/kv/read/request.h"

namespace pangolin::kv {

// A version that no other copy of a store with this one is likely to reach.
uint64_t FarPast(uint64_t version);

struct StampedRecord {
  std::string key;
  std::string value;
  Stamp stamp;
};

// Gathers records, so that many share a commit. Of two with one key, the newer stays.
class Copier {
 public:
  explicit Copier(Store& to) : to_(to.impl()) {}

  absl::Status Add(StampedRecord record);
  // `last_version` is the highest that the other store gave out: a deleted key may have had it. New
  // versions start far past it.
  absl::Status Finish(uint64_t last_version);

 private:
  absl::Status Flush();
  // Keeps the records that did not fit.
  absl::Status StoreGathered();

  Store::Impl& to_;
  std::vector<StampedRecord> records_;
  size_t bytes_ = 0;
};

}  // namespace pangolin::kv
