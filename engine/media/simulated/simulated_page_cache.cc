// The part of SimulatedMedia that stands for the kernel's page cache.
#include <utility>

#include "engine/base/status.h"
#include "engine/media/disk/page_parts.h"
#include "engine/media/simulated/simulated_media.h"

namespace pangolin {

PageCache* SimulatedMedia::page_cache() const {
  return model_ == Model::kFile ? const_cast<SimulatedMedia*>(this) : nullptr;
}

bool SimulatedMedia::Faults(uint64_t page) const {
  if (bad_pages_.contains(page)) return true;
  return cache_.unreadable.contains(page) && !cache_.stale.contains(page) &&
         !stores_.IsVolatile(page);
}

bool SimulatedMedia::Hold(Range range) {
  const std::lock_guard lock(mutex_);
  return ForEachPagePart(range, [this](PagePart part) { return !Faults(part.page); });
}

void SimulatedMedia::FailWriteBackLocked(const Survival& survival) {
  for (const uint64_t page : stores_.VolatilePages()) {
    cache_.stale.insert(page);
    cache_.detached.insert(page);
  }
  stores_ = stores_.AfterPowerCut(survival);
}

void SimulatedMedia::FailWriteBack(uint64_t seed) {
  const std::lock_guard lock(mutex_);
  cache_.error_is_uncollected |= !stores_.VolatilePages().empty();
  FailWriteBackLocked(ChooseSurvival(seed));
}

void SimulatedMedia::ReclaimLocked(Range range) {
  for (auto page = cache_.stale.lower_bound(PagesOf(range).offset);
       page != cache_.stale.end() && *page < range.end(); page = cache_.stale.erase(page)) {
    visible_.MutablePageAt(*page) = stores_.DurablePage(*page);
    cache_.detached.erase(*page);
  }
}

void SimulatedMedia::Reclaim(Range range) {
  const std::lock_guard lock(mutex_);
  ReclaimLocked(range);
}

uint64_t SimulatedMedia::unreadable_page_count() const {
  const std::lock_guard lock(mutex_);
  return cache_.unreadable.size();
}

uint64_t SimulatedMedia::stale_page_count() const {
  const std::lock_guard lock(mutex_);
  return cache_.stale.size();
}

void SimulatedMedia::FailReads(Range range, bool stays_cached) {
  const std::lock_guard lock(mutex_);
  if (!stays_cached) ReclaimLocked(range);
  ForEachPagePart(range, [&](PagePart part) {
    cache_.unreadable.insert(part.page);
    if (stays_cached && !stores_.IsVolatile(part.page)) cache_.stale.insert(part.page);
    return true;
  });
}

void SimulatedMedia::HealReads() {
  const std::lock_guard lock(mutex_);
  cache_.unreadable.clear();
}

bool SimulatedMedia::Rot(uint64_t page, const Page& contents) {
  const std::lock_guard lock(mutex_);
  if (stores_.IsVolatile(page) || stores_.DurablePage(page) == contents) return false;
  stores_.Overwrite(page, contents);
  cache_.stale.insert(page);
  return true;
}

// The kernel writes a dirty page whole.
void SimulatedMedia::MarkDirty(uint64_t page) {
  if (cache_.detached.contains(page) || cache_.stale.erase(page) == 0) return;
  const Page& cached = visible_.PageAt(page);
  for (uint64_t line = 0; line < kPageBytes; line += kCacheLineBytes) {
    stores_.Record(page + line, &cached[line], moment_, VolatileStores::kNoThread);
  }
}

absl::Status SimulatedMedia::WritePages(uint64_t offset, std::span<const Page> pages) {
  const std::lock_guard lock(mutex_);
  for (const Page& page : pages) {
    cache_.unreadable.erase(offset);
    // Injected poison outlasts a write.
    (void)Store(offset, Bytes(page).first(std::min(kPageBytes, size_ - offset)),
                VolatileStores::kNoThread);
    offset += kPageBytes;
  }
  return absl::OkStatus();
}

// The worst case: the page gets another block, and the file system's record of that reaches the
// device before the new bytes do. That commit flushes the page that was replaced before it.
absl::Status SimulatedMedia::RewriteBlock(uint64_t page, const Page& contents) {
  if (const std::lock_guard lock(mutex_); cache_.unreadable.contains(page)) {
    if (const std::optional<uint64_t> last = std::exchange(cache_.last_replaced, page)) {
      stores_.Retire({*last, kPageBytes}, moment_, VolatileStores::kNoThread);
    }
    ErasePage(page);
  }
  return WritePages(page, {&contents, 1});
}

bool SimulatedMedia::ReadDevice(uint64_t offset, std::span<Page> out) const {
  const std::lock_guard lock(mutex_);
  for (Page& page : out) {
    if (cache_.unreadable.contains(offset)) return false;
    // A direct read writes a dirty page back first.
    page = cache_.stale.contains(offset) ? stores_.DurablePage(offset) : visible_.PageAt(offset);
    offset += kPageBytes;
  }
  return true;
}

void SimulatedMedia::Drop(std::span<const Range> ranges) {
  const Range all{0, size_};
  if (!FenceAll().ok()) ranges = {&all, 1};
  for (const Range range : ranges) Reclaim(range);
}

}  // namespace pangolin
