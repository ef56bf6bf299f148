#include "engine/kv/index/key_ranges.h"

#include <algorithm>
#include <utility>

namespace pangolin::kv {

KeyRange KeyRange::Within(const std::string& start_key, const std::string& end_key,
                          const std::string& prefix) {
  KeyRange range{std::max(start_key, prefix), prefix};
  // The least key that is past all those with the prefix, if there is one.
  std::string& end = range.end;
  while (!end.empty() && end.back() == '\xff') end.pop_back();
  if (!end.empty()) end.back() = static_cast<char>(static_cast<unsigned char>(end.back()) + 1);
  if (!end_key.empty() && range.EndsAfter(end_key)) end = end_key;
  return range;
}

void KeyRanges::Add(KeyRange range) {
  if (!range.EndsAfter(range.first)) return;
  const auto begin = std::ranges::partition_point(
      ranges_, [&](const KeyRange& old) { return !old.end.empty() && old.end < range.first; });
  auto end = begin;
  for (; end != ranges_.end() && (range.end.empty() || end->first <= range.end); ++end) {
    if (end->first < range.first) range.first = end->first;
    if (!range.end.empty() && end->EndsAfter(range.end)) range.end = end->end;
  }
  ranges_.insert(ranges_.erase(begin, end), std::move(range));
}

void KeyRanges::Add(const KeyRanges& others) {
  for (const KeyRange& range : others.ranges_) Add(range);
}

void KeyRanges::Coarsen(size_t max_bytes) {
  size_t bytes = 0;
  for (const KeyRange& range : ranges_)
    bytes += kFixedBytes + range.first.size() + range.end.size();
  while (bytes > max_bytes && ranges_.size() > 1) {
    // Bounds that begin alike are likely to have few keys between them.
    auto nearest = ranges_.begin();
    std::ptrdiff_t longest = 0;
    for (auto left = ranges_.begin(); left + 1 != ranges_.end(); ++left) {
      const auto shared = std::ranges::mismatch(left->end, left[1].first).in1 - left->end.begin();
      if (shared > longest) nearest = left;
      longest = std::max(longest, shared);
    }
    bytes -= kFixedBytes + nearest->end.size() + nearest[1].first.size();
    nearest->end = std::move(nearest[1].end);
    ranges_.erase(nearest + 1);
  }
}

std::span<const KeyRange> KeyRanges::Overlapping(const KeyRange& range) const {
  const auto begin = std::ranges::partition_point(
      ranges_, [&](const KeyRange& some) { return !some.EndsAfter(range.first); });
  return {begin, std::partition_point(begin, ranges_.end(), [&](const KeyRange& some) {
            return range.EndsAfter(some.first);
          })};
}

bool KeyRanges::Contains(std::string_view key) const {
  const auto found = std::ranges::partition_point(
      ranges_, [&](const KeyRange& some) { return !some.EndsAfter(key); });
  return found != ranges_.end() && found->first <= key;
}

}  // namespace pangolin::kv
