// Some or all of the bytes of a page, in memory that follows how many they are.
#pragma once

#include <array>
#include <cstdint>
#include <utility>

#include "engine/base/bytes.h"
#include "engine/media/disk/spare_buffers.h"

namespace pangolin {

// Offsets are within the page. Not thread-safe.
class PartialPage {
 public:
  static constexpr uint64_t kGrainBytes = 16;

  [[nodiscard]] bool is_whole() const { return bytes_.size() == kPageBytes; }
  [[nodiscard]] uint64_t memory_bytes() const { return bytes_.capacity(); }

  // Unless the page is whole, `at` and the length are multiples of a grain.
  void Set(uint64_t at, Bytes bytes, SpareBuffers& spares);
  // The last use of it.
  void GiveBack(SpareBuffers& spares) { spares.Keep(std::move(bytes_)); }
  // Copies what is known of the bytes from `at` on, and leaves the rest of `out` as it is.
  void Overlay(uint64_t at, MutableBytes out) const;
  // Into the CPU's cache, where those bytes are or would go.
  void Prefetch(uint64_t at, uint64_t length) const;

 private:
  static constexpr uint64_t kWordGrains = 64;

  // How many of the grains before this one are known.
  [[nodiscard]] uint64_t RankOf(uint64_t grain) const;
  // The first grain from this one on that is, or is not, known; or the page's end.
  [[nodiscard]] uint64_t Next(bool known, uint64_t grain) const;

  std::array<uint64_t, kPageBytes / kGrainBytes / kWordGrains> known_{};
  SpareBuffers::Buffer bytes_;  // the known grains, in order
};

}  // namespace pangolin
