// Finds the records that the last checkpoint has not covered, in either copy of the log.
#pragma once

#include <cstdint>
#include <vector>

#include <absl/status/statusor.h>

#include "engine/log/journal.h"

namespace pangolin {

struct FoundRecord {
  [[nodiscard]] LogHeader header() const { return LoadAs<LogHeader>(stored.data()); }
  // Every one is well formed and in bounds.
  [[nodiscard]] Bytes entries() const {
    if (!pieces.empty()) return overflow;
    return Bytes(stored).subspan(sizeof(LogHeader), header().body_bytes);
  }

  LogArea area;
  std::vector<std::byte> stored;  // as it lies in the log, padding included
  bool in_both_copies = false;    // only looked into on a loan
  std::vector<OverflowPiece> pieces;
  std::vector<std::byte> overflow;
};

struct LogContents {
  std::vector<FoundRecord> records;  // in the order of replay
  // Set if a record that must have been committed cannot be read. It is left out of `records`.
  absl::Status loss;
  // Set if pages that may come back could hold more records, or mend that loss.
  absl::Status unreadable;
  bool met_bad_page = false;
  bool met_torn_record = false;
  // Only if there are loans: where commits that were cut short have left headers, or have left the
  // copies of the pool's own log apart.
  std::vector<Range> debris;
};

// Changes nothing.
LogContents ScanLog(Volume& volume, const Journal& journal);

}  // namespace pangolin
