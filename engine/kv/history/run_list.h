// The runs that a pool has set aside for history.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>
#include <pangolin/transaction.h>

#include "engine/kv/schema.h"

namespace pangolin::kv {

// They are allocated beforehand, so that recording a change never needs free space. Every step of a
// change of size leaves a list from which the next open goes on.
class RunList {
 public:
  // Tries to turn scattered free space into so many bytes of whole chunks.
  using RoomMaker = absl::FunctionRef<absl::Status(uint64_t bytes)>;

  explicit RunList(Pool& pool) : pool_(pool) {}

  // These two come before any other thread uses the store. A list that is lost counts as empty.
  absl::Status Load();
  // Keeps the newest history that fits.
  absl::Status Resize(uint64_t bands, RoomMaker make_room);
  // Needs the store to itself.
  absl::Status Rewrite();

  [[nodiscard]] uint64_t bands() const { return runs_in_use_ / kRunsPerBand; }
  // False if the last Resize was cut short.
  [[nodiscard]] bool is_complete() const;
  // The first block of one of the runs of a band. Bands are counted round and round.
  [[nodiscard]] uint64_t RunOffset(uint64_t band, uint64_t run) const {
    return chunks_[band % bands() * kRunsPerBand + run] * kRunBytes;
  }
  [[nodiscard]] bool HasBlock(ObjectId id) const;

 private:
  absl::Status FreeStrayBlocks();
  absl::Status Arrange(uint64_t bands);
  absl::Status Write(std::vector<uint32_t> chunks, size_t runs_in_use);
  // Commits what `step` returns for each place that `is_due`, a few at a time.
  absl::Status ChangeEach(absl::FunctionRef<bool(size_t place)> is_due,
                          absl::FunctionRef<absl::StatusOr<uint32_t>(Transaction&, size_t)> step);
  absl::Status AllocateMissing();
  absl::Status FreeSurplus();
  [[nodiscard]] bool IsMissing(size_t place) const;

  Pool& pool_;
  // As in the pool: those in use, and then those to be freed. Zero is none.
  std::vector<uint32_t> chunks_;
  size_t runs_in_use_ = 0;
  std::vector<uint32_t> sorted_chunks_;
};

}  // namespace pangolin::kv
