// The pages that this thread has lately asked a disk for, one at a time.
#pragma once

#include <array>
#include <cstdint>

#include "engine/base/bytes.h"

namespace pangolin {

// They need not be asked for again. And most are read once or twice and then reclaimed, for which a
// system call does: to map a page cost five times as much in a virtual machine. It is only a hint,
// so the files of a process share it.
class JustFetched {
 public:
  // A pass reads larger ranges, and maps them together.
  static void Note(Range range) {
    const Range pages = PagesOf(range);
    for (uint64_t page = pages.offset; pages.length <= kMaxBytes && page < pages.end();
         page += kPageBytes) {
      EntryOf(page) = page + kReads;
    }
  }

  static bool Has(Range range) {
    const uint64_t page = RoundDown(range.offset, kPageBytes);
    return range.length <= kMaxBytes && EntryOf(page) - page - 1 < kReads;
  }

  // The same, and counts a read. A page that keeps being read is worth mapping.
  static bool Use(Range range) {
    if (!Has(range)) return false;
    --EntryOf(RoundDown(range.offset, kPageBytes));
    return true;
  }

 private:
  static constexpr uint64_t kMaxBytes = 2 * kPageBytes;
  static constexpr uint64_t kReads = 3;

  // A page's offset, plus the reads that it has left.
  static uint64_t& EntryOf(uint64_t page) {
    thread_local constinit std::array<uint64_t, 256> entries{};
    return entries[page / kPageBytes % entries.size()];
  }
};

}  // namespace pangolin
