// Turns a change set into the entries of a log record: new data, new parity, new table entries.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/status/status.h>

#include "engine/log/log_entry.h"
#include "engine/redundancy/volume.h"
#include "engine/tx/change_set.h"

namespace pangolin {

class RecordBuilder {
 public:
  explicit RecordBuilder(Volume& volume) : volume_(volume) {}

  // Works out the columns and the size, with no lock held. `changes` must outlive Build.
  void Plan(ChangeSet& changes);
  [[nodiscard]] ColumnSet& columns() { return columns_; }
  [[nodiscard]] uint64_t entry_bytes() const { return entry_bytes_; }
  [[nodiscard]] uint32_t anchors_set() const { return changes_->anchors_set; }
  // Edits that skip the log. They fill fresh space, which nothing else names until the commit.
  [[nodiscard]] const std::vector<const Edit*>& unlogged() const { return unlogged_; }

  // The paper's way, for a pool whose log holds no parity: XORs the change into it, atomically if
  // it is small. Adds the pages that fault to `bad`.
  [[nodiscard]] bool patches_parity() const { return patches_parity_; }
  void PatchParity(std::vector<Range>& unflushed, std::vector<Range>& bad) const;

  // On a disk, fetches the pages that the record will change. One that cannot be read then fails
  // the commit while nothing has changed, and not once it is durable. The columns must be locked.
  // Patches need no page, so for them it takes only those that nothing else has had to read.
  [[nodiscard]] absl::Status HoldPages(bool for_patches) const;
  // On a disk, where a commit is large and its changes are held in tables, these start its cache
  // misses together.
  void PrefetchParity();
  void PrefetchData();

  // Writes entry_bytes() at `out`. The columns must be locked, since it reads their parity.
  absl::Status Build(std::byte* out);

 private:
  struct Delta {
    uint64_t parity_offset;
    const Edit* edit;
  };
  // Deltas that overlap or touch, and so make one entry.
  struct Span {
    Range parity;
    size_t delta_end;
  };

  [[nodiscard]] bool SkipsLog(const Edit& edit) const;
  [[nodiscard]] bool IsSmall(const Edit& edit) const;
  [[nodiscard]] absl::Status Hold(Range range) const;
  void PlanParity();
  void PlanWithoutParityLog();
  void PlanChunks();
  absl::Status AddParity(EntryWriter& writer);
  absl::Status AddChunks(EntryWriter& writer) const;

  Volume& volume_;
  ChangeSet* changes_ = nullptr;
  ColumnSet columns_;
  uint64_t entry_bytes_ = 0;
  bool may_skip_log_ = false;
  bool patches_parity_ = false;
  std::vector<Delta> deltas_;
  std::vector<Span> spans_;
  std::vector<const Edit*> unlogged_;
  std::vector<Range> ranges_;
};

}  // namespace pangolin
