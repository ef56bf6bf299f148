#include "engine/kv/index/key_cache.h"

#include <sys/mman.h>

#include <algorithm>
#include <new>
#include <utility>

namespace pangolin::kv {

// Past 16 GiB, too few bits of a tag would be left to tell the keys of a bucket apart.
KeyCache::KeyCache(uint64_t max_bytes)
    : is_on_(max_bytes >= 2 * sizeof(Bucket)),
      max_count_(
          RoundDown(std::clamp(max_bytes, 2 * sizeof(Bucket), 16 * kGiB) / sizeof(Bucket), 2)) {
  for (uint64_t left = DivideUp(max_count_, kSegmentBuckets); left > 0; --left) {
    segments_.emplace_back(nullptr, &std::free);
  }
  if (!AddSegment(0)) throw std::bad_alloc();
  Clear();
}

// A small cache must not cost a whole huge page, and a large one is slow without them.
bool KeyCache::AddSegment(size_t index) {
  const uint64_t bytes =
      std::min(kSegmentBuckets, max_count_ - index * kSegmentBuckets) * sizeof(Bucket);
  const bool huge = index > 0 && bytes == kSegmentBuckets * sizeof(Bucket);
  void* memory = std::aligned_alloc(huge ? bytes : 2 * sizeof(Bucket), bytes);
  if (memory != nullptr && huge) madvise(memory, bytes, MADV_HUGEPAGE);
  segments_[index].reset(static_cast<Bucket*>(memory));
  return memory != nullptr;
}

void KeyCache::Clear() {
  const std::scoped_lock lock(growing_);
  const uint64_t count = std::min(kFirstBuckets, max_count_);
  for (uint64_t index = 0; index < count; ++index) {
    for (std::atomic<uint64_t>& slot : BucketAt(index).entries) {
      slot.store(0, std::memory_order_relaxed);
    }
  }
  count_ = count;
}

void KeyCache::Set(uint64_t hash, ObjectId record) {
  const uint64_t id = static_cast<uint64_t>(record) / kIdUnit;
  if (!is_on_ || id > kIdMask) return;
  uint64_t wanted = id == 0 ? 0 : TagOf(hash) << kIdBits | id;
  const uint64_t index = IndexFor(hash);
  // Replaces what the bucket has for the key, and returns a vacant entry.
  const auto update = [&](Bucket& bucket) {
    std::atomic<uint64_t>* vacant = nullptr;
    for (std::atomic<uint64_t>& slot : bucket.entries) {
      const uint64_t entry = slot.load(std::memory_order_relaxed);
      if (entry == 0) {
        vacant = &slot;
      } else if (entry >> kIdBits == TagOf(hash)) {
        slot.store(std::exchange(wanted, 0), std::memory_order_relaxed);
      }
    }
    return vacant;
  };
  std::atomic<uint64_t>* const own = update(BucketAt(index));
  std::atomic<uint64_t>* const other = update(BucketAt(index ^ 1));
  if (wanted == 0) return;
  std::atomic<uint64_t>* const vacant = own != nullptr ? own : other;
  (vacant != nullptr ? *vacant : BucketAt(index).entries[hash >> 61])
      .store(wanted, std::memory_order_relaxed);
  if (own == nullptr && count_.load(std::memory_order_relaxed) < max_count_) Grow();
}

// More splits for each overflow would mean fewer keys pushed out, and more memory for each.
void KeyCache::Grow() {
  constexpr uint64_t kSplitsPerOverflow = 16;
  const std::unique_lock lock(growing_, std::try_to_lock);
  if (!lock) return;
  uint64_t count = count_;
  for (const uint64_t end = std::min(count + kSplitsPerOverflow, max_count_); count < end;
       ++count) {
    if (!segments_[count / kSegmentBuckets] && !AddSegment(count / kSegmentBuckets)) break;
    const uint64_t half = std::bit_floor(count);
    auto& old_entries = BucketAt(count - half).entries;
    for (size_t index = 0; index < old_entries.size(); ++index) {
      const uint64_t entry = old_entries[index].load(std::memory_order_relaxed);
      const bool moves = (entry >> kIdBits & half / kFirstBuckets) != 0;
      BucketAt(count).entries[index].store(moves ? entry : 0, std::memory_order_relaxed);
      if (moves) old_entries[index].store(0, std::memory_order_relaxed);
    }
  }
  count_.store(count, std::memory_order_release);
}

}  // namespace pangolin::kv
