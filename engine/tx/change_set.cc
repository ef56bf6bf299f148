#include "engine/tx/change_set.h"

namespace pangolin {

// A cache line at a time. Logging a few equal bytes costs less than starting another edit, so an
// edit is a run of lines that differ, less the granules at its two ends that do not.
std::span<const Edit> ChangeSet::AddDifferences(Range range, const std::byte* before,
                                                const std::byte* after) {
  using Granule = uint64_t __attribute__((vector_size(kGranuleBytes)));
  const auto difference = [&](uint64_t at) {
    return LoadAs<Granule>(before + at) ^ LoadAs<Granule>(after + at);
  };
  const auto any = [](Granule bits) { return (bits[0] | bits[1]) != 0; };
  const auto line_differs = [&](uint64_t at) {
    const uint64_t last = range.length - kGranuleBytes;
    if (at + 48 <= last) {
      return any(difference(at) | difference(at + 16) | difference(at + 32) | difference(at + 48));
    }
    return any(difference(at) | difference(std::min(at + 16, last)) | difference(last));
  };
  const size_t old_count = edits.size();
  for (uint64_t at = 0; at < range.length; at += kCacheLineBytes) {
    if (!line_differs(at)) continue;
    uint64_t first = at;
    do {
      at += kCacheLineBytes;
    } while (at < range.length && (any(difference(at)) || line_differs(at)));
    uint64_t end = std::min(at, range.length);
    while (!any(difference(first))) first += kGranuleBytes;
    while (!any(difference(end - kGranuleBytes))) end -= kGranuleBytes;
    edits.push_back({{range.offset + first, end - first}, before + first, after + first});
  }
  return std::span(edits).subspan(old_count);
}

uint32_t SumAfter(const Checksums& sums, uint32_t sum, std::span<const Edit> edits,
                  uint64_t unit_offset, uint64_t end, Bytes bytes) {
  constexpr uint64_t kPatchCostBytes = 1024;  // what could be summed in the time of one patch
  uint64_t cost = 0;
  for (const Edit& edit : edits) cost += kPatchCostBytes + 2 * edit.range.length;
  if (cost > bytes.size()) return sums.ObjectSum(unit_offset, bytes);
  for (const Edit& edit : edits) {
    sum = sums.Patch(sum, {edit.before, edit.range.length}, {edit.after, edit.range.length},
                     end - edit.range.end());
  }
  return sum;
}

}  // namespace pangolin
