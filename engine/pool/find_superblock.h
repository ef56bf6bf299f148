// Tells which pool a medium holds.
#pragma once

#include <absl/status/statusor.h>

#include "engine/format/geometry.h"
#include "engine/media/media.h"

namespace pangolin {

// Writes nothing. kNotFound if the medium is blank or its creation was cut short;
// kFailedPrecondition if it holds something else, or a pool that this version cannot open;
// kUnavailable if the device does not give back enough to tell.
absl::StatusOr<Superblock> FindSuperblock(const Media& media);

absl::StatusOr<Geometry> FirstZoneOf(const Superblock& superblock);

}  // namespace pangolin
