// Starts the cache misses of a change to a slot, so that they overlap each other and the work.
#pragma once

#include <algorithm>

#include "engine/format/size_class.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

// How much of an object is taken to change, where the caller does not say.
inline constexpr uint64_t kLikelyChangeBytes = 3 * kCacheLineBytes;

// `loaded` starts at the slot's header, and is what will be read. `changing` is what is likely to
// be written besides the header.
inline void PrefetchForChange(const Volume& volume, Range loaded, Range changing) {
  if (changing.length == 0) changing = {loaded.offset, 0};
  const Media& media = volume.media;
  const uint64_t parity = volume.geometry.ParityOf(loaded.offset);
  const auto parity_of = [&](Range range) {
    return Range{parity + (range.offset - loaded.offset), range.length};
  };
  const bool has_parity = volume.features.parity;
  // One line of each page first: a core walks the page tables for several at once, but only if the
  // lines of the first have not filled its queue.
  if (loaded.length > 0) media.PrefetchToWrite({loaded.offset, 1});
  if (has_parity) media.PrefetchToWrite({parity, 1});
  PrefetchForStore(&volume.locks[parity / kPageBytes % kColumnLockCount]);
  for (uint64_t page = RoundUp(loaded.offset + 1, kPageBytes);
       page < std::max(loaded.end(), changing.end()); page += kPageBytes) {
    if (page < loaded.end()) media.PrefetchToWrite({page, 1});
    if (has_parity && page < changing.end()) media.PrefetchToWrite(parity_of({page, 1}));
  }
  if (loaded.length <= kGranuleBytes && changing.length <= kGranuleBytes) return;
  media.PrefetchToWrite(loaded);
  // Past a page or so, more would only wait for the first.
  changing.length = std::min(changing.length, kPageBytes + 8 * kCacheLineBytes);
  if (has_parity) media.PrefetchToWrite(parity_of(changing));
}

}  // namespace pangolin
