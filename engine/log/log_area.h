// Where the records of one epoch lie: in the pool's own log, or in free chunks that are on loan.
#pragma once

#include <array>
#include <cstdint>

#include "engine/format/geometry.h"

namespace pangolin {

struct LogArea {
  // All of the pool's own log, which is where recovery looks, or the half that one epoch writes.
  static LogArea Own(const Geometry& geometry) {
    return {kLogOffset, geometry.mirror_distance(), {0, geometry.log().length}};
  }
  static LogArea Half(const Geometry& geometry, bool second) {
    const uint64_t bytes = geometry.log().length / 2;
    return {kLogOffset, geometry.mirror_distance(), {second ? bytes : 0, bytes}};
  }
  static LogArea Lent(const Geometry& geometry, LogLoan loan) {
    return {geometry.ChunkRange(loan.first_chunk).offset, loan.distance_chunks * kChunkBytes,
            Range{0, loan.chunks * kChunkBytes}, loan};
  }

  [[nodiscard]] bool is_loan() const { return loan.chunks != 0; }
  // Where these positions lie in each copy.
  [[nodiscard]] std::array<Range, 2> CopiesOf(Range some) const {
    return {{{offset + some.offset, some.length}, {offset + distance + some.offset, some.length}}};
  }

  uint64_t offset = 0;    // of position 0 in the first copy
  uint64_t distance = 0;  // from there to the second
  Range positions;
  LogLoan loan{};
};

// Whoever hands out free chunks.
class Lender {
 public:
  virtual ~Lender() = default;

  [[nodiscard]] virtual uint64_t FreeChunkCount() = 0;
  // Two ranges of so many chunks, whose starts lie more than a row and `record_bytes` apart. Has no
  // chunks if there is no room.
  virtual LogLoan Lend(uint32_t chunks, uint64_t record_bytes) = 0;
  // For a loan from before the pool was opened.
  virtual void Renew(LogLoan loan) = 0;
  virtual void TakeBack(LogLoan loan) = 0;
};

}  // namespace pangolin
