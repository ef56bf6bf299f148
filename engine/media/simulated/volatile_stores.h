// The simulator's record of what is durable, and of the stores that a power cut may still lose.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <vector>

#include "engine/base/bytes.h"
#include "engine/media/simulated/shared_image.h"

namespace pangolin {

// Scatters the bits of a number, the same way in every run.
constexpr uint64_t Scatter(uint64_t value) {
  for (int round = 0; round < 3; ++round) {
    value = (value ^ (value >> 32)) * 0x9e3779b97f4a7c15 + 1;
  }
  return value ^ (value >> 29);
}

// Which of the volatile stores outlive a power cut.
struct Survival {
  static constexpr uint64_t kAlways = 64;

  // Each unit of this size is left as it stood at one moment: a power of two from 8 to a page.
  uint64_t grain_bytes = 8;
  uint64_t odds = 0;  // from 0, for no store, to kAlways, for all of them
  uint64_t seed = 0;
};

// Not thread-safe. Threads and moments are numbers from 1 up.
class VolatileStores {
 public:
  static constexpr uint64_t kNoThread = 0;

  explicit VolatileStores(uint64_t size_bytes) : durable_(size_bytes) {}

  void Lengthen(uint64_t size_bytes) { durable_.Lengthen(size_bytes); }

  // Notes that the cache line at `offset` held `contents` at `moment`. A non-temporal store waits
  // in its own core, where no other thread's flush reaches it; `streamer` names that thread.
  void Record(uint64_t offset, const std::byte* contents, uint64_t moment, uint64_t streamer);
  // Makes durable what the lines of `range` held at `moment`, as a fence by `thread` does.
  void Retire(Range range, uint64_t moment, uint64_t thread);
  // Changes the medium itself, and every volatile version of the same bytes.
  void Overwrite(uint64_t offset, Bytes bytes);

  // What is left after a power cut; nothing in it is volatile.
  VolatileStores AfterPowerCut(const Survival& survival);
  // What is left after the process dies: its cores have drained, and the rest is still volatile.
  VolatileStores AfterKill();

  [[nodiscard]] const Page& DurablePage(uint64_t page) const { return durable_.PageAt(page); }
  [[nodiscard]] bool IsVolatile(uint64_t page) const { return histories_.contains(page); }
  SharedImage ForkDurable() { return durable_.Fork(); }
  // A hash of the durable bytes.
  [[nodiscard]] uint64_t fingerprint() const { return fingerprint_; }
  [[nodiscard]] uint64_t volatile_lines() const;
  [[nodiscard]] std::vector<uint64_t> VolatilePages() const;

 private:
  static constexpr uint64_t kWordBytes = sizeof(uint64_t);

  struct LineVersion {
    uint64_t in_page;
    uint64_t moment;
    uint64_t streamer;
    std::array<std::byte, kCacheLineBytes> contents;
  };
  using PageHistory = std::vector<LineVersion>;  // oldest first

  VolatileStores(SharedImage durable, uint64_t fingerprint);

  // `offset` and the size of `words` are multiples of 8, and they lie in one page.
  void MakeDurable(uint64_t offset, Bytes words);
  void KeepSurvivors(uint64_t page, const PageHistory& history, const Survival& survival);

  SharedImage durable_;
  uint64_t fingerprint_ = 0;
  std::map<uint64_t, PageHistory> histories_;  // by page; none is empty
};

}  // namespace pangolin
