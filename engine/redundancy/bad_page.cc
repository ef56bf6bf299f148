#include "engine/redundancy/bad_page.h"

#include <algorithm>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/disk/page_parts.h"
#include "engine/redundancy/device.h"

namespace pangolin {
namespace {

// A write to part of a page of the log does not replace the records that share it.
absl::Status ClearForWrite(Volume& volume, PagePart part) {
  if (part.length < kPageBytes && volume.RegionAt(part.page) == Region::kLog &&
      volume.media.IsBad(part.page) && MayComeBack(volume, part.page)) {
    return UnreadablePageError(part.page);
  }
  return ClearMetadataPage(volume, part.page);
}

}  // namespace

absl::Status ClearPage(Volume& volume, uint64_t page) {
  const RepairClock clock;
  absl::Status status = volume.media.ClearPage(page);
  volume.ledger.ForgetUnreadablePage(volume.StripeOf(page), page);
  if (status.ok()) {
    volume.ledger.ForgetStuck(page);
    return status;
  }
  if (absl::IsOutOfRange(status) || absl::IsResourceExhausted(status)) {
    return volume.ledger.StopWrites(status);
  }
  if (volume.ledger.NoteStuck(page, status)) {
    volume.ledger.Record(
        clock.Event(FaultKind::kMediaError, volume.RegionAt(page), {page, kPageBytes}, false));
  }
  return absl::UnavailableError(status.message());
}

absl::Status ClearMetadataPage(Volume& volume, uint64_t page, bool listed) {
  const RepairClock clock;
  // Two lanes may fault on one page of the log. The second must not wipe what the first rewrote.
  const std::scoped_lock lock(volume.clearing);
  if (!listed && !volume.media.IsBad(page)) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(ClearPage(volume, page));
  volume.media.Reveal(page);
  const Region region = volume.RegionAt(page);
  if (region == Region::kLog) volume.ledger.BeginMending(page);
  volume.ledger.Record(clock.Event(FaultKind::kMediaError, region, {page, kPageBytes}, true));
  return absl::OkStatus();
}

bool ReadMetadataPage(const Volume& volume, uint64_t page, MutableBytes out) {
  if (volume.media.Read(page, out)) return true;
  std::ranges::fill(out, std::byte{0});
  return false;
}

absl::Status PagesKeepFailing(Volume& volume, uint64_t offset) {
  return volume.ledger.StopWrites(absl::UnavailableError(
      absl::StrCat("stores near offset ", offset,
                   " keep faulting: the disk is full, or the device is failing")));
}

absl::Status StreamMetadata(Volume& volume, uint64_t offset, Bytes bytes) {
  // With no fence to follow it, a write could only tear a copy that is still whole.
  PGL_RETURN_IF_ERROR(volume.ledger.Writable());
  for (int attempt = 0; attempt < kMaxWriteAttempts; ++attempt) {
    if (volume.media.Stream(offset, bytes)) return absl::OkStatus();
    absl::Status cleared;
    ForEachPagePart({offset, bytes.size()},
                    [&](PagePart part) { return (cleared = ClearForWrite(volume, part)).ok(); });
    if (!cleared.ok()) return volume.ledger.StopWrites(cleared);
  }
  return PagesKeepFailing(volume, offset);
}

absl::Status RestoreMetadataPage(Volume& volume, uint64_t page, Bytes expected, bool report) {
  const RepairClock clock;
  Page found;
  const bool readable = ReadMetadataPage(volume, page, found);
  if (readable && SameBytes(found, expected)) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(volume.ledger.Writable());
  // The ledger has a page that is stuck, and there is another copy.
  if (!readable && !ClearMetadataPage(volume, page).ok()) return volume.ledger.Writable();
  PGL_RETURN_IF_ERROR(StreamMetadata(volume, page, expected));
  PGL_RETURN_IF_ERROR(volume.Fence({page, kPageBytes}));
  if (readable && report) {
    volume.ledger.Record(
        clock.Event(FaultKind::kScribble, volume.RegionAt(page), {page, kPageBytes}, true));
  }
  return absl::OkStatus();
}

}  // namespace pangolin
