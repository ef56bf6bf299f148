#pragma once

#include <cstdint>

#include "engine/base/bytes.h"

namespace pangolin {

// The part of a range that lies in one page.
struct PagePart {
  uint64_t page = 0;      // the page's offset in the pool
  uint64_t in_page = 0;   // where the part starts in the page
  uint64_t in_range = 0;  // and in the range
  uint64_t length = 0;

  [[nodiscard]] Range range() const { return {page + in_page, length}; }
};

// Visits the parts of `range` in order, until `visit` returns false. Returns whether it never did.
template <typename Visit>
bool ForEachPagePart(Range range, const Visit& visit) {
  for (uint64_t at = range.offset; at < range.end();) {
    const uint64_t page = RoundDown(at, kPageBytes);
    const uint64_t length = std::min(range.end(), page + kPageBytes) - at;
    if (!visit(PagePart{page, at - page, at - range.offset, length})) return false;
    at += length;
  }
  return true;
}

}  // namespace pangolin
