#include "engine/tx/change_set.h"

namespace pangolin {

void ChangeSet::AddDifferences(Range range, const std::byte* before, const std::byte* after) {
  // Logging a short stretch of equal bytes costs less than starting another edit.
  constexpr uint64_t kMaxGapBytes = uint64_t{2} * kGranuleBytes;
  const auto differs = [&](uint64_t at) {
    return LoadAs<__uint128_t>(before + at) != LoadAs<__uint128_t>(after + at);
  };
  for (uint64_t at = 0; at < range.length; at += kGranuleBytes) {
    if (!differs(at)) continue;
    const uint64_t first = at;
    uint64_t end = at + kGranuleBytes;
    for (at = end; at < range.length && at - end <= kMaxGapBytes; at += kGranuleBytes) {
      if (differs(at)) end = at + kGranuleBytes;
    }
    edits.push_back({{range.offset + first, end - first}, before + first, after + first});
    at -= kGranuleBytes;
  }
}

}  // namespace pangolin
