#include "engine/redundancy/read_ahead.h"

#include <algorithm>

namespace pangolin {

bool IsLargerThanCache(const Volume& volume) {
  return volume.media.page_cache() != nullptr &&
         volume.chunks.allocated_bytes() > volume.memory_bytes / 2;
}

ReadAhead::ReadAhead(const Volume& volume)
    : media_(volume.media), cache_(media_.page_cache()), drops_(IsLargerThanCache(volume)) {}

ReadAhead::~ReadAhead() {
  if (!drops_) return;
  for (const Range pages : fetched_) cache_->Evict(pages);
}

bool ReadAhead::Add(Range range) {
  if (cache_ == nullptr || range.length == 0) return false;
  const std::vector<Range> uncached = cache_->ListUncached(range);
  for (const Range pages : uncached) media_.Fetch(pages);
  fetched_.insert(fetched_.end(), uncached.begin(), uncached.end());
  return uncached.size() == 1 && uncached[0] == PagesOf(range);
}

void ReadAhead::Await() const {
  for (const Range pages : fetched_) media_.Prefault(pages);
}

Preload::Preload(const Volume& volume) : volume_(volume) {
  if (volume.media.page_cache() != nullptr && !IsLargerThanCache(volume)) {
    end_ = volume.geometry.chunk_count();
  }
}

// Waiting for them is what bounds the reads in flight.
void Preload::Step() {
  constexpr uint64_t kBytesPerStep = 16 * kMiB;
  constexpr ChunkIndex kMaxChunksPerStep = 65536;
  std::vector<Range> ranges;
  uint64_t bytes = 0;
  for (const ChunkIndex end = std::min(end_, next_ + kMaxChunksPerStep);
       next_ < end && bytes < kBytesPerStep; ++next_) {
    const ChunkEntry entry = volume_.chunks.Get(next_);
    if (!entry.is_run() || entry.live() == 0) continue;
    const Range covered =
        PagesOf({volume_.geometry.ChunkRange(next_).offset, entry.covered_bytes()});
    if (ranges.empty() || ranges.back().end() != covered.offset) {
      ranges.push_back({covered.offset, 0});
    }
    ranges.back().length += covered.length;
    bytes += covered.length;
  }
  for (const Range range : ranges) volume_.media.Fetch(range);
  for (const Range range : ranges) volume_.media.Prefault(range);
}

}  // namespace pangolin
