// The work of a checkpoint: makes all that was committed before it began durable in place.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include <absl/status/status.h>

#include "engine/redundancy/volume.h"

namespace pangolin {

// Commits may run beside its steps. What they change may be written too, which is safe because
// their records are durable before they change anything. Any one thread at a time may take a step.
class Flusher {
 public:
  // No commit may be running. `unflushed` is what they have stored and not flushed.
  Flusher(Volume& volume, std::vector<Range> unflushed);

  [[nodiscard]] bool done() const { return done_; }
  // From 0 to 1.
  [[nodiscard]] float progress() const;

  // Writes about so many pages; on persistent memory, all. If the error is IsUnreadable, a later
  // step tries again. Any other has made the pool read-only.
  absl::Status Step(size_t pages);
  absl::Status Finish();
  // The first steps.
  absl::Status WriteTable(size_t pages);

 private:
  absl::Status WriteBack(std::span<const uint64_t> pages);
  absl::Status RescueUnreadable();

  Volume& volume_;
  std::vector<Range> unflushed_;
  std::vector<uint64_t> table_pages_;  // still to be written
  std::optional<std::vector<uint64_t>> pages_;
  size_t pages_done_ = 0;
  std::vector<uint64_t> unreadable_;
  bool done_ = false;
};

}  // namespace pangolin
