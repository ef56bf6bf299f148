// Making a bad page usable again, and access to metadata that does so as it goes.
#pragma once

#include <cstdint>

#include <absl/status/status.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Clears a page, leaving any bytes in it. If that fails the page is stuck and the pool degraded;
// if the cause is a truncated file or a full disk the pool is read-only, and no fault is counted.
absl::Status ClearPage(Volume& volume, uint64_t page);

// Clears a page outside the rows if it is bad, or `listed` as bad, and records the fault. The
// caller has what it should hold, and writes that next. A page of the log is also left to be
// mended.
absl::Status ClearMetadataPage(Volume& volume, uint64_t page, bool listed = false);

// Reads one page outside the rows. If it is bad, returns false with `out` zeroed.
bool ReadMetadataPage(const Volume& volume, uint64_t page, MutableBytes out);

// Stores and flushes bytes outside the rows. A failure makes the pool read-only.
absl::Status StreamMetadata(Volume& volume, uint64_t offset, Bytes bytes);

// Compares a page outside the rows with what it should hold, and durably restores it if need be.
// A difference counts as a fault only if `report` is set.
absl::Status RestoreMetadataPage(Volume& volume, uint64_t page, Bytes expected, bool report);

// How often a write is tried again while pages under it keep going bad.
inline constexpr int kMaxWriteAttempts = 16;
absl::Status PagesKeepFailing(Volume& volume, uint64_t offset);

}  // namespace pangolin
