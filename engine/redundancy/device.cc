#include "engine/redundancy/device.h"

#include <algorithm>
#include <vector>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"

namespace pangolin {

bool MayComeBack(const Volume& volume, uint64_t page) {
  return absl::IsUnavailable(volume.media.WhyBad(page)) && !volume.ledger.IsStuck(page);
}

// All three have been written: a block that never was reads as zeros without asking the device.
absl::Status DeviceAnswers(const Volume& volume) {
  const PageCache* cache = volume.media.page_cache();
  if (cache == nullptr) return absl::OkStatus();
  const Zone& zone = volume.geometry.zones()[0];
  for (const uint64_t page : {zone.start, zone.mirror_distance(), zone.table_offset}) {
    if (Page ignored; cache->ReadDevice(page, {&ignored, 1})) return absl::OkStatus();
  }
  return UnreadableError("any page of the pool; try again when it does");
}

absl::Status UnreadablePageError(uint64_t page) {
  return UnreadableError(absl::StrCat("the page at offset ", page,
                                      ", and nothing can stand in for it; try again when it does"));
}

absl::Status LeaveUnreadable(Volume& volume, uint64_t page) {
  volume.ledger.NoteUnreadablePage(volume.StripeOf(page), page);
  return UnreadablePageError(page);
}

absl::Status MendDevice(Volume& volume, Range range, std::span<const Range> broken) {
  if (!volume.ledger.Writable().ok()) return absl::OkStatus();
  const RepairClock clock;
  std::vector<StalePage> stale = volume.media.FindStalePages(range);
  if (stale.empty()) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(DeviceAnswers(volume));
  // Under a unit that fails in the cache, the device's bytes may be the better ones.
  std::erase_if(stale, [&](StalePage found) {
    const auto touches = [&](Range unit) { return PagesOf(unit).Contains(found.page); };
    return std::ranges::any_of(broken, touches) || !volume.media.Refresh(found.page);
  });
  std::vector<Range> pages;
  pages.reserve(stale.size());
  for (const auto [page, kind] : stale) {
    pages.push_back({page, kPageBytes});
    // It may be given another block, which a crash would leave blank.
    if (kind == FaultKind::kMediaError) volume.ledger.BeginMending(page);
  }
  PGL_RETURN_IF_ERROR(volume.SaveLedger());
  PGL_RETURN_IF_ERROR(volume.Fence(pages));
  for (const auto [page, kind] : stale) {
    volume.ledger.Record(clock.Event(kind, volume.RegionAt(page), {page, kPageBytes}, true));
  }
  return absl::OkStatus();
}

}  // namespace pangolin
