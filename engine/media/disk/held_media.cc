#include "engine/media/disk/held_media.h"

namespace pangolin {

// A held page is rightly ahead of the device, and will be written whole.
std::vector<StalePage> HeldMedia::FindStalePages(Range range) {
  std::vector<StalePage> stale;
  const PageCache* cache = page_cache();
  if (cache == nullptr || range.length == 0) return stale;
  const Range pages = PagesOf(range);
  std::vector<Page> device(pages.length / kPageBytes);
  const bool all_read = cache->ReadDevice(pages.offset, device);
  ForEachPagePart(range, [&](PagePart part) {
    Page cached;
    if (held_.IsHeld(part.page) || !bytes_.Read(part.page, cached)) return true;
    Page& found = device[(part.page - pages.offset) / kPageBytes];
    const auto wanted = [&](const Page& page) {
      return Bytes(page).subspan(part.in_page, part.length);
    };
    if (!all_read && !cache->ReadDevice(part.page, {&found, 1})) {
      stale.push_back({part.page, FaultKind::kMediaError});
    } else if (!SameBytes(wanted(found), wanted(cached))) {
      stale.push_back({part.page, FaultKind::kScribble});
    }
    return true;
  });
  return stale;
}

}  // namespace pangolin
