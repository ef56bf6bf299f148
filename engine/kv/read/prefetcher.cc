#include "engine/kv/read/prefetcher.h"

#include <algorithm>
#include <utility>

#include "engine/pool/pool_impl.h"
#include "engine/tx/prefetch.h"

namespace pangolin::kv {

void Prefetcher::Add(ObjectId id, bool to_change) {
  const Volume& volume = store_.pool().impl().engine->volume;
  const std::optional<Slot> slot = LocateSlot(volume, id);
  if (!slot) return;
  to_change ? store_.locks().PrefetchToClaim(id) : store_.locks().Prefetch(id);
  ranges_[count_++] = slot->range;
  if (to_change) {
    ranges_[count_++] = {volume.geometry.ParityOf(slot->range.offset),
                         std::min(slot->range.length, kLikelyChangeBytes)};
  }
  if (count_ + 2 > ranges_.size()) Start();
}

void Prefetcher::Start() {
  const Volume& volume = store_.pool().impl().engine->volume;
  const std::span ranges = std::span(ranges_).first(std::exchange(count_, 0));
  if (from_disk_ && !volume.ledger.any_unreadable()) {
    for (const Range range : ranges) volume.media.Fetch(range);
  }
  volume.media.PrefetchAll(ranges);
}

}  // namespace pangolin::kv
