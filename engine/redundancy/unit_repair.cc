#include "engine/redundancy/unit_repair.h"

#include <bit>
#include <vector>

namespace pangolin {
namespace {

// Each blend is one more chance in 2^32 that wrong bytes pass. A slot touches at most 9 pages.
constexpr size_t kMaxStretches = 9;

// Where the two differ. A stretch ends with its page, or before more than `gap` equal bytes.
std::vector<Range> Differences(uint64_t offset, Bytes own, Bytes rebuilt, uint64_t gap) {
  std::vector<Range> stretches;
  for (uint64_t at = 0; at < own.size(); ++at) {
    if (own[at] == rebuilt[at]) continue;
    if (!stretches.empty() && at - stretches.back().end() <= gap &&
        (offset + at) / kPageBytes == (offset + stretches.back().offset) / kPageBytes) {
      stretches.back().length = at + 1 - stretches.back().offset;
    } else {
      stretches.push_back({at, 1});
    }
  }
  return stretches;
}

}  // namespace

bool RepairUnit(uint64_t offset, MutableBytes bytes, Bytes rebuilt,
                absl::FunctionRef<bool(Bytes)> holds) {
  if (holds(rebuilt)) {
    CopyTo(bytes.data(), rebuilt);
    return true;
  }
  std::vector<Range> stretches = Differences(offset, bytes, rebuilt, 3);
  if (stretches.size() > kMaxStretches) stretches = Differences(offset, bytes, rebuilt, kPageBytes);

  // In Gray-code order, each blend differs from the last in one stretch.
  std::vector<std::byte> blend(bytes.begin(), bytes.end());
  for (uint32_t step = 1; step < 1U << stretches.size(); ++step) {
    const int flipped = std::countr_zero(step);
    const Range stretch = stretches[flipped];
    const Bytes source = ((step ^ step >> 1) >> flipped & 1) != 0 ? rebuilt : Bytes(bytes);
    CopyTo(&blend[stretch.offset], source.subspan(stretch.offset, stretch.length));
    if (holds(blend)) {
      CopyTo(bytes.data(), blend);
      return true;
    }
  }
  return false;
}

}  // namespace pangolin
