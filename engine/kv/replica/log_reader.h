// Reads the history an entry at a time, as the log of a cluster.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <pangolin/internal/replica.h>

#include "engine/kv/history/change.h"
#include "engine/kv/history/history.h"
#include "engine/kv/read/committed.h"

namespace pangolin::kv {

// kInvalidArgument unless the bytes are all whole changes.
absl::StatusOr<std::vector<StoredChange>> ParseChanges(std::string_view bytes);

// Thread-safe, beside the writers. See the methods of Replica.
class LogReader {
 public:
  LogReader(Committed& store, History& history) : store_(store), history_(history) {}

  [[nodiscard]] LogPosition head() const;
  absl::Status Read(LogPosition after, size_t max_bytes, std::vector<ShippedEntry>& entries) const;
  [[nodiscard]] std::optional<LogPosition> LastUpTo(LogPosition limit) const;
  // The first entry in the pool from `number` on and before `end`, without its large values.
  absl::StatusOr<std::optional<ShippedEntry>> NextInPool(uint64_t number, uint64_t end) const;

 private:
  absl::Status Confirm(LogPosition position) const;
  absl::Status AddValues(ShippedEntry& entry) const;

  Committed& store_;
  History& history_;
};

}  // namespace pangolin::kv
