#include "engine/pool/blank_zone.h"

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/log/chunk_table.h"
#include "engine/redundancy/bad_page.h"

namespace pangolin {
namespace {

// On an ordinary file a commit's sync may wait behind ours, so ours are kept short.
constexpr uint64_t kSyncSliceBytes = 1 * kMiB;

absl::Status StreamOutsidePool(Media& media, uint64_t page, const Page& contents) {
  absl::Status cleared;
  for (int attempt = 0; attempt < kMaxWriteAttempts && cleared.ok(); ++attempt) {
    if (media.Stream(page, contents)) return absl::OkStatus();
    cleared = media.ClearPage(page);
    media.Reveal(page);
  }
  if (absl::IsResourceExhausted(cleared)) return cleared;
  return absl::FailedPreconditionError(absl::StrCat("the new space has a bad page at offset ", page,
                                                    " that cannot be cleared",
                                                    cleared.ok() ? "" : ": ", cleared.message()));
}

absl::Status WriteSlice(Volume& volume, const Zone& zone, Range slice, uint64_t zeros_from) {
  bool written = false;
  for (uint64_t page = slice.offset; page < slice.end(); page += kPageBytes) {
    const uint64_t first_copy = page < zone.parity().end() ? page : page - zone.mirror_distance();
    const bool in_table = zone.table().Contains(first_copy);
    if (!in_table && page >= zeros_from) continue;
    const Page contents = in_table ? EmptyTablePage(volume, zone, first_copy) : Page{};
    PGL_RETURN_IF_ERROR(StreamOutsidePool(volume.media, page, contents));
    written = true;
  }
  return written ? volume.Fence(slice) : absl::OkStatus();
}

}  // namespace

absl::Status WriteBlankZone(Volume& volume, const Zone& zone, uint64_t zeros_from) {
  const Range front{zone.start, zone.data().offset - zone.start};
  for (uint64_t at = front.offset; at < front.end(); at += kSyncSliceBytes) {
    PGL_RETURN_IF_ERROR(
        WriteSlice(volume, zone, front.Intersect({at, kSyncSliceBytes}), zeros_from));
  }
  return absl::OkStatus();
}

}  // namespace pangolin
