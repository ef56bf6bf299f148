// Repairs that change parity, and so take their place in the log; and those left for later.
#pragma once

#include <cstdint>
#include <mutex>
#include <span>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/heap/heap.h"
#include "engine/tx/committer.h"

namespace pangolin {

// Thread-safe. Call it with no lane or column lock held.
class Mender {
 public:
  Mender(Volume& volume, Journal& journal, Heap& heap)
      : volume_(volume),
        journal_(journal),
        heap_(heap),
        committer_(volume, journal, journal.lane(0)) {}

  // Finishes what repairs could not do under their locks, and saves the ledger.
  void Settle() {
    if (volume_.ledger.unsettled()) SettleNow();
  }

  // Makes pages of parity, within one chunk, agree with the data they cover. A mismatch does not
  // say which side is wrong, so parity changes only once all that data has been verified.
  absl::Status CheckParity(Range pages, bool report);

  // Replaces a live slot that is beyond repair with one that verifies and says that it is lost,
  // and recomputes its parity. Only then can it be freed: a delta needs verified bytes.
  absl::Status ResealLost(ChunkIndex chunk, Range slot);

  // Takes claimed, empty chunks out of parity. They are free once a checkpoint has followed. A
  // run that turns out to hold objects gets its count put right instead.
  absl::Status Retire(std::span<const ChunkIndex> chunks);

  // Clears and restores the pages on the kernel's bad-block list. Returns why there is no list.
  absl::Status RepairListedPages();

  // Reads the unreadable pages again. Those that have come back are judged as any other, and those
  // that no longer hold anything that is needed are cleared.
  void RetryUnreadable(absl::FunctionRef<bool()> go_on = [] { return true; });
  // See Pool::GiveUpUnreadable.
  absl::Status GiveUpUnreadable();

  // Makes one page of any metadata, in both copies, what it should be.
  absl::Status RestoreMetadata(uint64_t page, bool report);

 private:
  // See ChunkInspection.
  struct StripeDamage {
    std::vector<Range> broken;
    std::vector<Range> waiting;
    std::vector<uint64_t> unread_pages;
  };

  void SettleNow();
  absl::Status FinishMending(uint64_t page);
  absl::Status RepairListed(uint64_t page);
  absl::Status RestoreMetadata(const Journal::Pause& pause, uint64_t page, bool report);
  // Inspects every chunk in the columns of `offset`'s chunk.
  absl::StatusOr<StripeDamage> SurveyStripe(uint64_t offset);
  // The same before parity is changed, which a unit that is waiting may still need: then the error
  // is IsUnreadable. Returns what is beyond repair.
  absl::StatusOr<std::vector<Range>> InspectStripe(uint64_t offset);
  absl::Status ClearVacantColumns(uint64_t stripe);
  // Makes a run's count of live slots agree with them, by what an inspection has found. Needs
  // `recounting_`, held since before that inspection.
  absl::Status Recount(ChunkIndex chunk, ChunkEntry entry, int32_t miscount);
  absl::Status ResealSpoiled(ChunkIndex chunk);
  absl::Status Reseal(std::span<const Range> slots, Bytes seen, SlotState state);
  absl::Status RetireInOneCommit(std::span<const ChunkIndex> chunks);
  absl::Status Commit(ChangeSet& changes, CommitHooks& hooks);

  Volume& volume_;
  Journal& journal_;
  Heap& heap_;
  std::mutex recounting_;  // held while a run is counted anew or retired; taken before committing_
  std::mutex committing_;  // guards committer_
  Committer committer_;
};

}  // namespace pangolin
