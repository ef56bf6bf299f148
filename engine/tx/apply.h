// Carries out the entries of durable log records. Commit and recovery share it.
#pragma once

#include <span>
#include <vector>

#include "engine/log/journal.h"

namespace pangolin {

// Stores without flushing, and adds what it stored to `unflushed`. The caller holds the columns.
// A page that cannot be written makes the pool read-only, which keeps the records in the log.
void ApplyRecords(Volume& volume, Journal& journal, std::span<const Bytes> records,
                  std::vector<Range>& unflushed);

}  // namespace pangolin
