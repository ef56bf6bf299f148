// The state that every layer above shares.
#pragma once

#include <functional>
#include <mutex>
#include <span>

#include <pangolin/object.h>

#include "engine/format/features.h"
#include "engine/format/geometry.h"
#include "engine/media/media.h"
#include "engine/redundancy/checksum.h"
#include "engine/redundancy/chunk_map.h"
#include "engine/redundancy/column_locks.h"
#include "engine/redundancy/fault_ledger.h"
#include "engine/redundancy/loans.h"
#include "engine/redundancy/mirrored_page.h"
#include "engine/redundancy/repair_watch.h"

namespace pangolin {

// Locks are taken in this order: maintenance, checkpoints, lanes, columns, then the heap's or the
// ledger's.
struct Volume {
  Volume(Media& medium, const Superblock& block, Geometry first_zone,
         std::function<void(const FaultEvent&)> on_fault);

  // Makes `ranges` durable. A failure makes the pool read-only.
  absl::Status Fence(std::span<const Range> ranges);
  absl::Status Fence(Range range) { return Fence(std::span(&range, 1)); }
  absl::Status FenceAll();

  // Once it returns, all that the ledger was told before the call is durable.
  absl::Status SaveLedger();

  // Reads rows without their locks. Where a checksum will judge the bytes, that is all it does.
  [[nodiscard]] bool TryRead(uint64_t offset, MutableBytes out, bool will_verify = true) const {
    if (will_verify && features.checksums) return media.Read(offset, out);
    return repairs.Undisturbed([&] { return media.Read(offset, out); });
  }

  // Adds the columns of a range of data or parity that does not cross a chunk's end.
  void AddColumns(Range range, ColumnSet& columns) const {
    columns.Add({geometry.ParityOf(range.offset), range.length});
  }

  // A stripe is a chunk of parity and the chunk under it in every row, and is named by the first.
  // Zero outside the rows.
  [[nodiscard]] uint64_t StripeOf(uint64_t offset) const {
    return geometry.IsInRows({offset, 1}) ? RoundDown(geometry.ParityOf(offset), kChunkBytes) : 0;
  }
  [[nodiscard]] bool HasUnreadableStripe(uint64_t offset) const {
    return ledger.any_unreadable() && ledger.HasUnreadablePage(StripeOf(offset));
  }

  [[nodiscard]] Region RegionAt(uint64_t offset) const;

  // Gives an event the region and key of the verified slot that it concerns.
  void Describe(Bytes slot, FaultEvent& event);
  void SetDescriber(std::function<void(ObjectView, FaultEvent&)> describer);

  Media& media;
  const Superblock superblock;
  const Features features;
  const Checksums sums;
  Geometry geometry;  // recovery adds the zones after the first, and growth more
  uint32_t atomic_xor_max_bytes = 0;
  uint64_t memory_bytes = UINT64_MAX;  // see PoolOptions
  // Set during a replay that the operator wants done at any price: no bad page is waited for.
  bool gives_up_pages = false;
  ChunkMap chunks;
  Loans loans;
  alignas(kCacheLineBytes) ColumnLocks locks;
  RepairWatch repairs;
  FaultLedger ledger;
  std::mutex clearing;  // held from finding a metadata page bad until it is cleared

  std::mutex ledger_saving;  // guards ledger_page
  MirroredPage ledger_page;

 private:
  std::mutex describer_mutex_;
  std::function<void(ObjectView, FaultEvent&)> describer_;
};

}  // namespace pangolin
