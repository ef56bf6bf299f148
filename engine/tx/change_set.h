// What one commit changes.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/format/chunk_entry.h"
#include "engine/log/log_entry.h"
#include "engine/redundancy/checksum.h"

namespace pangolin {

// Whole granules within one chunk. Parity changes by `before` XOR `after`.
struct Edit {
  Range range;
  // What parity holds for these bytes now; null for fresh space, which counts as zeros.
  const std::byte* before = nullptr;
  // Null to write nothing, and only take `before` out of parity.
  const std::byte* after = nullptr;
};

// Other lanes may free slots in the same run, so its counts are given as changes.
struct ChunkEdit {
  ChunkIndex chunk = 0;
  std::optional<ChunkEntry> replacement;
  uint32_t slot_bytes = 0;
  uint32_t used_at_least = 0;
  int32_t live_change = 0;
};

// A slot that joins or leaves the ledger's list of deferred frees.
struct Deferral {
  uint64_t slot = 0;
  bool begins = false;
};

struct ChangeSet {
  std::vector<Edit> edits;
  std::vector<ChunkEdit> chunk_edits;
  std::vector<Deferral> deferrals;  // each comes with an edit of its slot or its chunk
  std::array<AnchorChange, kAnchorCount> anchors{};
  uint32_t anchors_set = 0;  // a bit for each of them that counts
  bool is_repair = false;    // it holds its columns alone and logs parity, at any protection

  [[nodiscard]] bool empty() const {
    return edits.empty() && chunk_edits.empty() && anchors_set == 0;
  }
  void Clear() {
    edits.clear();
    chunk_edits.clear();
    deferrals.clear();
    anchors_set = 0;
  }

  // Adds edits for the granules of `range` in which `before` and `after` differ, and returns them.
  std::span<const Edit> AddDifferences(Range range, const std::byte* before,
                                       const std::byte* after);
};

// The checksum of `bytes`, a slot's body or a segment ending at `end`, which had `sum` before
// `edits`. It is patched or computed anew, whichever is less work.
uint32_t SumAfter(const Checksums& sums, uint32_t sum, std::span<const Edit> edits,
                  uint64_t unit_offset, uint64_t end, Bytes bytes);

}  // namespace pangolin
