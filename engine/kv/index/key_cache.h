// Remembers where the records of keys were, which spares most requests the way down the tree.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <cstdlib>
#include <functional>
#include <memory>
#include <mutex>
#include <string_view>
#include <vector>

#include <pangolin/object.h>

#include "engine/base/bytes.h"

namespace pangolin::kv {

// It holds no keys and no values, and all that it gives is a guess: the caller must find a live
// record with its key there. So no race can do harm, and lookups and changes take no lock.
//
// It starts small, and splits a few buckets whenever one overflows (linear hashing). So its memory
// follows the keys in use, at about 24 bytes each, and no call rehashes all of them. Buckets come
// in pairs, and a key whose own is full goes into the other.
class KeyCache {
 public:
  // Zero turns it off.
  explicit KeyCache(uint64_t max_bytes);

  static uint64_t HashOf(std::string_view key) { return std::hash<std::string_view>()(key); }

  void Prefetch(uint64_t hash) const { __builtin_prefetch(&BucketAt(IndexFor(hash))); }
  // kNull if it has no guess.
  [[nodiscard]] ObjectId Find(uint64_t hash) const {
    const uint64_t index = IndexFor(hash);
    const ObjectId found = FindIn(BucketAt(index), hash);
    return found != ObjectId::kNull ? found : FindIn(BucketAt(index ^ 1), hash);
  }
  // kNull forgets the key.
  void Set(uint64_t hash, ObjectId record);
  void Clear();

  [[nodiscard]] uint64_t memory_bytes() const { return is_on_ ? count_ * sizeof(Bucket) : 0; }

 private:
  // An entry is a tag and an id, or zero. The tag has the bits of the hash that a split needs.
  struct alignas(kCacheLineBytes) Bucket {
    std::array<std::atomic<uint64_t>, 8> entries;
  };
  using Segment = std::unique_ptr<Bucket, decltype(&std::free)>;

  static constexpr uint64_t kIdUnit = 16;
  static constexpr int kIdBits = 40;
  static constexpr uint64_t kIdMask = (uint64_t{1} << kIdBits) - 1;
  static constexpr uint64_t kFirstBuckets = 1024;
  static constexpr uint64_t kSegmentBuckets = 2 * kMiB / sizeof(Bucket);

  static uint64_t TagOf(uint64_t hash) { return hash / kFirstBuckets << kIdBits >> kIdBits; }

  [[nodiscard]] Bucket& BucketAt(uint64_t index) const {
    return segments_[index / kSegmentBuckets].get()[index % kSegmentBuckets];
  }
  [[nodiscard]] uint64_t IndexFor(uint64_t hash) const {
    const uint64_t count = count_.load(std::memory_order_acquire);
    const uint64_t half = std::bit_floor(count);
    const uint64_t index = hash & (2 * half - 1);
    return index - (index < count ? 0 : half);
  }
  // With no branch that depends on the bucket, the lookups of a batch overlap.
  static ObjectId FindIn(const Bucket& bucket, uint64_t hash) {
    uint64_t found = 0;
    for (const std::atomic<uint64_t>& slot : bucket.entries) {
      const uint64_t entry = slot.load(std::memory_order_relaxed);
      found = entry >> kIdBits == TagOf(hash) ? entry : found;
    }
    return ObjectId{(found & kIdMask) * kIdUnit};
  }
  // Returns false if there is no memory for it.
  bool AddSegment(size_t index);
  void Grow();

  const bool is_on_;
  const uint64_t max_count_;
  std::vector<Segment> segments_;  // those past the buckets in use may be null
  std::atomic<uint64_t> count_{0};
  std::mutex growing_;
};

}  // namespace pangolin::kv
