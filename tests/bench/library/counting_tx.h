// Counts what a workload asks of a library.
#pragma once

#include <cstdint>
#include <utility>

#include <absl/container/flat_hash_map.h>
#include <absl/container/flat_hash_set.h>

#include "tests/bench/library/adapter.h"

namespace pangolin::bench {

struct Counts {
  uint64_t new_bytes = 0;
  uint64_t new_objects = 0;
  // Ranges added in objects that the transaction did not itself allocate.
  uint64_t modified_bytes = 0;
  uint64_t modified_objects = 0;
  uint64_t reads = 0;
  // Objects read or opened in the pool: what a library without checksums takes on trust.
  uint64_t accessed_bytes = 0;
};

// Wraps the Tx of either library.
template <typename Library>
class CountingTx {
 public:
  explicit CountingTx(Library& library) : tx_(library) {}

  Counts TakeCounts() { return std::exchange(counts_, {}); }
  [[nodiscard]] uint64_t live_objects() const { return sizes_.size(); }

  void Begin() { tx_.Begin(); }
  void Commit() {
    tx_.Commit();
    is_new_.clear();
    ranges_.clear();
  }

  Fresh Allocate(uint64_t size, Fill fill) {
    const Fresh fresh = tx_.Allocate(size, fill);
    sizes_[fresh.ref.offset] = size;
    is_new_[fresh.ref.offset] = true;
    counts_.new_bytes += size;
    ++counts_.new_objects;
    return fresh;
  }
  void Free(Ref ref) {
    tx_.Free(ref);
    sizes_.erase(ref.offset);
    used_in_parts_.erase(ref.offset);
  }

  const std::byte* Read(Ref ref) {
    CountRead(ref, sizes_.at(ref.offset));
    return tx_.Read(ref);
  }
  const std::byte* Read(Ref ref, uint64_t offset, uint64_t length) {
    CountRead(ref, length);
    used_in_parts_.insert(ref.offset);
    return tx_.Read(ref, offset, length);
  }

  std::byte* Write(Ref ref, uint64_t offset, uint64_t length) {
    const auto [touched, is_first] = is_new_.try_emplace(ref.offset, false);
    if (is_first) {
      counts_.accessed_bytes +=
          used_in_parts_.contains(ref.offset) ? length : sizes_.at(ref.offset);
      ++counts_.modified_objects;
    }
    if (!touched->second && ranges_.emplace(ref.offset + offset, length).second) {
      counts_.modified_bytes += length;
    }
    return tx_.Write(ref, offset, length);
  }

 private:
  void CountRead(Ref ref, uint64_t length) {
    ++counts_.reads;
    if (!is_new_.contains(ref.offset)) counts_.accessed_bytes += length;
  }

  typename Library::Tx tx_;
  Counts counts_;
  absl::flat_hash_map<uint64_t, uint64_t> sizes_;  // of live objects, by offset
  absl::flat_hash_map<uint64_t, bool> is_new_;     // for each object that this transaction writes
  absl::flat_hash_set<std::pair<uint64_t, uint64_t>> ranges_;
  absl::flat_hash_set<uint64_t> used_in_parts_;  // tables, of which an access counts only its range
};

}  // namespace pangolin::bench
