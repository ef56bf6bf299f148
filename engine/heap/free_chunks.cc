#include "engine/heap/free_chunks.h"

#include <iterator>

#include "engine/base/status.h"

namespace pangolin {

void FreeChunks::Insert(Span range) {
  if (range.count == 0) return;
  by_place_.emplace(range.first, range.count);
  by_size_.emplace(range.count, range.first);
  count_ += range.count;
}

void FreeChunks::Erase(Span range) {
  by_place_.erase(range.first);
  by_size_.erase({range.count, range.first});
  count_ -= range.count;
}

void FreeChunks::Add(Span chunks) {
  const Zone& zone = geometry_.ZoneOf(chunks.first);
  if (const auto after = by_place_.find(chunks.end());
      after != by_place_.end() && chunks.end() < zone.end_chunk()) {
    chunks.count += after->second;
    Erase({after->first, after->second});
  }
  if (const auto next = by_place_.lower_bound(chunks.first);
      next != by_place_.begin() && chunks.first > zone.first_chunk) {
    const Span before{std::prev(next)->first, std::prev(next)->second};
    if (before.end() == chunks.first) {
      chunks = {before.first, before.count + chunks.count};
      Erase(before);
    }
  }
  Insert(chunks);
}

void FreeChunks::Remove(Span chunks) {
  const auto next = by_place_.upper_bound(chunks.first);
  PGL_CHECK(next != by_place_.begin());
  const Span range{std::prev(next)->first, std::prev(next)->second};
  PGL_CHECK(chunks.end() <= range.end());
  Erase(range);
  Insert({range.first, chunks.first - range.first});
  Insert({chunks.end(), range.end() - chunks.end()});
}

std::vector<ChunkIndex> FreeChunks::Lowest(size_t limit) const {
  std::vector<ChunkIndex> chunks;
  for (auto range = by_place_.begin(); range != by_place_.end() && chunks.size() < limit; ++range) {
    for (uint32_t i = 0; i < range->second && chunks.size() < limit; ++i) {
      chunks.push_back(range->first + i);
    }
  }
  return chunks;
}

std::vector<ChunkIndex> FreeChunks::Highest(size_t limit) const {
  std::vector<ChunkIndex> chunks;
  for (auto range = by_place_.rbegin(); range != by_place_.rend() && chunks.size() < limit;
       ++range) {
    for (uint32_t left = range->second; left > 0 && chunks.size() < limit; --left) {
      chunks.push_back(range->first + left - 1);
    }
  }
  return chunks;
}

FreeChunks::Span FreeChunks::LargestRange() const {
  return by_size_.empty() ? Span() : Span{by_size_.rbegin()->second, by_size_.rbegin()->first};
}

void FreeChunks::ForEachFit(uint32_t chunks, absl::FunctionRef<bool(Span)> visit) const {
  for (auto range = by_size_.lower_bound({chunks, 0}); range != by_size_.end(); ++range) {
    if (!visit({range->second, range->first})) return;
  }
}

}  // namespace pangolin
