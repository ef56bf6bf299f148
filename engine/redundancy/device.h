// What only a disk does: it fails reads that later succeed, and rots beneath the page cache.
#pragma once

#include <cstdint>
#include <span>

#include <absl/status/status.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Whether what a bad page holds may be read again. If so, only verified bytes may replace it.
[[nodiscard]] bool MayComeBack(const Volume& volume, uint64_t page);

// kUnavailable during an outage: the device gives back none of three pages that lie far apart.
absl::Status DeviceAnswers(const Volume& volume);

// Tells the ledger of a page that is left as it is, and returns the error for whoever needs it.
absl::Status LeaveUnreadable(Volume& volume, uint64_t page);
absl::Status UnreadablePageError(uint64_t page);

// Compares the device with the cache, which the caller has just verified but for the units in
// `broken`, and rewrites the pages that differ. It changes nothing that a load can see, so it needs
// no lock.
absl::Status MendDevice(Volume& volume, Range range, std::span<const Range> broken = {});

}  // namespace pangolin
