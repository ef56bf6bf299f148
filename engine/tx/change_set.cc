#include "engine/tx/change_set.h"

namespace pangolin {

// A cache line at a time. Logging a few equal bytes costs less than starting another edit, so an
// edit is a run of lines that differ, less the granules at its two ends that do not.
std::span<const Edit> ChangeSet::AddDifferences(Range range, const std::byte* before,
                                                const std::byte* after) {
  const auto next = [&](bool differs, uint64_t at) {
    return at + FirstLineThat(differs, before + at, after + at, range.length - at);
  };
  const auto agree = [&](uint64_t at) {
    return std::memcmp(before + at, after + at, kGranuleBytes) == 0;
  };
  const size_t old_count = edits.size();
  for (uint64_t at = 0; at < range.length && (at = next(true, at)) < range.length;) {
    uint64_t first = at;
    uint64_t end = at = next(false, at);
    while (agree(first)) first += kGranuleBytes;
    while (agree(end - kGranuleBytes)) end -= kGranuleBytes;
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
