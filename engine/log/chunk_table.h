// Moves the chunk table between DRAM and its two copies in the pool.
//
// It is written only at a checkpoint. An entry that a crash tears there is still in the log.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/status/status.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

struct TableDamage {
  std::vector<ChunkIndex> one_copy;  // these have been loaded from the other
  std::vector<ChunkIndex> both_copies;
  std::vector<ChunkIndex> hidden;  // those of them that are on a page that may come back
};

// Sets every entry of the chunk map, and leaves dirty those that need to be written back.
TableDamage LoadChunkTable(Volume& volume);

// The pages of the first copy that are behind DRAM, highest first. No commit may be running.
std::vector<uint64_t> TakeChangedPages(Volume& volume);
// Stores and flushes one of them, in both copies. Commits may be running.
absl::Status WriteTablePage(Volume& volume, uint64_t at);

// Checks one page of a zone's table, in both copies, against DRAM. No commit may be running.
absl::Status ScrubTablePage(Volume& volume, const Zone& zone, uint64_t page, bool report);

// One page of the table of a zone whose chunks are all free. The zone need not be in the pool yet.
Page EmptyTablePage(const Volume& volume, const Zone& zone, uint64_t page);

// Where the first copy of a chunk's entry lies.
uint64_t TableOffsetOf(const Geometry& geometry, ChunkIndex chunk);

}  // namespace pangolin
