// XOR down the columns of a zone, and the repair of pages that fault.
//
// Every function here needs the caller to hold the locks of the columns it names.
#pragma once

#include <cstdint>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// What the rest of its column says that a page of data or parity holds. Not verified.
// Zeros in a pool without parity.
absl::Status RebuildPage(Volume& volume, uint64_t page, Page& out);
// The same for any range within a chunk.
absl::Status RebuildRange(Volume& volume, uint64_t offset, MutableBytes out);
// Stores and flushes what RebuildPage gives, on trust.
absl::Status RecomputePage(Volume& volume, uint64_t page);

// The XOR of a parity page and all the data it covers: zero if they agree. Commits leave it as is.
absl::Status ColumnMismatch(Volume& volume, uint64_t parity_page, Page& out);

// Records, clears and rebuilds each bad page under `range`. A neighbour that checksums share with
// the page may be in a column that is not locked, so the page stays in the ledger until it can be
// verified. `focus` is the offset that the caller was after, if any, and names the event.
//
// A page that may come back is cleared only for bytes that verify. Else nothing changes, and the
// error is IsUnreadable.
absl::Status RepairBadPages(Volume& volume, Range range, uint64_t focus = 0);

// Clears the bad pages of a column though they may come back, if each of them `may_go`. `is_loss`
// unless they are known to hold nothing that is needed.
absl::Status GiveUpColumn(Volume& volume, uint64_t page, absl::FunctionRef<bool(uint64_t)> may_go,
                          bool is_loss);

// Clears a page that the kernel calls bad, though it may still be readable.
absl::Status RepairListedPage(Volume& volume, uint64_t page);

// Reads data or parity, repairing bad pages on the way.
absl::Status ReadRepairing(Volume& volume, uint64_t offset, MutableBytes out, uint64_t focus = 0);

}  // namespace pangolin
