// Carries out the entries of durable log records. Commit and recovery share it.
#pragma once

#include <span>
#include <vector>

#include "engine/log/journal.h"

namespace pangolin {

// Stores without flushing, passing over bad pages, and adds what it stored to `unflushed` and what
// it could not to `bad`. The caller holds the columns.
void ApplyAroundBadPages(Volume& volume, Journal& journal, Bytes record,
                         std::vector<Range>& unflushed, std::vector<Range>& bad);

// Rebuilds those pages, with their columns held exclusively. Returns false if the pool has become
// read-only instead.
bool RebuildPassedOver(Volume& volume, std::span<const Range> bad);

// Makes the pool read-only because a committed write cannot be put in place.
absl::Status StopAndKeepLog(Volume& volume, const absl::Status& why);

// Both of the first two steps. With no `unflushed`, which is for a disk, it uses Media::Patch.
// A page that cannot be written makes the pool read-only, which keeps the records in the log.
void ApplyRecords(Volume& volume, Journal& journal, std::span<const Bytes> records,
                  std::vector<Range>* unflushed);

}  // namespace pangolin
