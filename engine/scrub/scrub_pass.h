// One walk over everything in a pool, in steps of a few megabytes.
#pragma once

#include <cstdint>
#include <span>

#include <absl/status/status.h>
#include <pangolin/health.h>

#include "engine/tx/engine.h"

namespace pangolin {

// Each zone takes one step for its metadata, then one for each stripe: a chunk of parity and the
// chunk under it in every row. Zones that are added meanwhile are left to the next pass.
class ScrubPass {
 public:
  // `first_step` is a value of next_step() from an earlier pass, or 0.
  ScrubPass(Engine& engine, uint64_t first_step);

  [[nodiscard]] const ScrubProgress& progress() const { return progress_; }
  [[nodiscard]] uint64_t next_step() const { return progress_.done ? 0 : step_; }

  // Damage that it cannot repair is counted, and is no error. During an outage of the device it
  // fails, and the same step comes next.
  absl::Status Step();

 private:
  [[nodiscard]] uint64_t StepBytes() const;
  void Advance();
  absl::Status ScrubMetadata(const Zone& zone);
  absl::Status ScrubStripe(const Zone& zone, uint32_t stripe, uint64_t& lost_units);
  absl::Status ProbeFreeChunks(const Zone& zone, uint32_t stripe);

  Engine& engine_;
  const std::span<const Zone> zones_;
  const bool from_the_start_;
  uint64_t step_ = 0;
  size_t zone_ = 0;
  uint32_t step_in_zone_ = 0;
  ScrubProgress progress_;
};

}  // namespace pangolin
