// Finds the records of the current epoch in either copy of the log.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/log/journal.h"

namespace pangolin {

struct FoundRecord {
  uint32_t position = 0;
  std::vector<std::byte> stored;  // as it lies in the log, padding included
  std::vector<OverflowPiece> pieces;
  std::vector<std::byte> entries;  // every one is well formed and in bounds
};

struct LogContents {
  std::vector<FoundRecord> records;  // in the order of replay
  // Set if a record that must have been committed cannot be read. It is left out of `records`.
  absl::Status loss;
  // Set if pages that may come back could hold more records, or mend that loss.
  absl::Status unreadable;
};

// Changes nothing.
LogContents ScanLog(Volume& volume, const Journal& journal);

}  // namespace pangolin
