// A std::map that answers as a store should, and random work for both.
#pragma once

#include <cstdint>
#include <deque>
#include <random>
#include <string>

#include <pangolin/store.h>

#include "tests/support/raw_pool.h"

namespace pangolin::test {

// A batch with the bytes that its operations point to.
class OwnedBatch {
 public:
  Operation& Add(Operation::Kind kind, std::string key, std::string value = "") {
    const std::string& kept_key = strings_.emplace_back(std::move(key));
    return batch.operations.emplace_back(
        Operation{kind, kept_key, strings_.emplace_back(std::move(value))});
  }
  void RunOn(Store& store) { store.Execute(std::array{&batch}); }

  Batch batch;

 private:
  std::deque<std::string> strings_;
};

struct WorkloadShape {
  uint64_t keys = 1000;
  std::string prefix;
  uint64_t max_value_bytes = 200'000;  // most are far smaller
  uint64_t max_operations = 20;
  uint64_t delete_percent = 25;
  bool long_keys = true;
};

class StoreModel {
 public:
  // Puts, gets, deletes and checks, some conditional or expiring, sometimes atomic.
  void FillRandomBatch(std::mt19937_64& random, const WorkloadShape& shape, OwnedBatch& out) const;

  // Compares a batch's results with what they should be, and takes over its writes. A write may
  // have failed for want of space.
  absl::Status Follow(const Batch& batch, uint64_t now_millis);

  // Compares with what a store holds, leaving out what has expired on either side.
  [[nodiscard]] absl::Status Matches(const RawStore& found, uint64_t now_millis) const;

  RawStore entries;
  uint64_t last_version = 0;
  uint64_t refused_for_space = 0;

 private:
  [[nodiscard]] const RawEntry* Find(std::string_view key, uint64_t now_millis) const;
  absl::Status FollowOne(const Operation& operation, const Result& result, uint64_t now_millis);
  [[nodiscard]] bool WouldAbort(const Batch& batch, uint64_t now_millis) const;
};

// Everything that a scan finds.
absl::StatusOr<RawStore> ReadAll(Store& store, const ScanOptions& options = {});

}  // namespace pangolin::test
