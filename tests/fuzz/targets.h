// Each target forges part of a small store so that its checksums hold and its fields need not, and
// then opens and uses it. Any error is fine. A crash, a hang or a huge allocation is not.
#pragma once

#include "engine/base/bytes.h"

namespace pangolin::test {

enum class FuzzOutcome {
  kRefused,  // it did not open
  kErrors,   // it opened, and some call reported damage
  kNoErrors,
};

// The superblock, checkpoint, ledger, chunk table and slot headers.
FuzzOutcome FuzzImage(Bytes bytes);
// The records of the log, their entries and their overflow.
FuzzOutcome FuzzLog(Bytes bytes);
// Index nodes, records, pieces and the store's anchors.
FuzzOutcome FuzzStore(Bytes bytes);

}  // namespace pangolin::test
