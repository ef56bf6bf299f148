// The heap's index of free chunks, against a list of them.
#include "engine/heap/free_chunks.h"

#include <set>

#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

TEST(FreeChunks, AgreeWithAList) {
  const Geometry geometry = Must(Geometry::Make(8, kMinLogBytes, std::array{40U, 20U, 30U}));
  std::mt19937_64 random(Seed());
  FreeChunks chunks(geometry);
  std::set<ChunkIndex> list;
  for (int step = 0; step < 3000; ++step) {
    FreeChunks::Span span{static_cast<ChunkIndex>(random() % geometry.chunk_count()), 1};
    const bool is_free = list.contains(span.first);
    while (random() % 4 != 0 && span.end() < geometry.ZoneOf(span.first).end_chunk() &&
           list.contains(span.end()) == is_free) {
      ++span.count;
    }
    is_free ? chunks.Remove(span) : chunks.Add(span);
    for (ChunkIndex chunk = span.first; chunk < span.end(); ++chunk) {
      if (!list.insert(chunk).second) list.erase(chunk);
    }
    ASSERT_EQ(chunks.count(), list.size());
    ASSERT_EQ(chunks.Lowest(SIZE_MAX), std::vector(list.begin(), list.end()));
    ASSERT_EQ(chunks.Highest(SIZE_MAX), std::vector(list.rbegin(), list.rend()));

    std::set<std::pair<uint32_t, ChunkIndex>> ranges;
    for (auto next = list.begin(); next != list.end();) {
      FreeChunks::Span range{*next, 0};
      const ChunkIndex end = geometry.ZoneOf(range.first).end_chunk();
      for (; next != list.end() && *next == range.end() && *next < end; ++next) ++range.count;
      ranges.emplace(range.count, range.first);
    }
    ASSERT_EQ(chunks.LargestRange().count, ranges.empty() ? 0 : ranges.rbegin()->first);
    std::vector<std::pair<uint32_t, ChunkIndex>> fits;
    chunks.ForEachFit(3, [&](FreeChunks::Span range) {
      fits.emplace_back(range.count, range.first);
      return true;
    });
    ASSERT_EQ(fits, std::vector(ranges.lower_bound({3, 0}), ranges.end()));
  }
}

}  // namespace
}  // namespace pangolin::test
