// Tells whether pages of a mapped file are in the page cache, mostly without a system call.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "engine/base/bytes.h"

namespace pangolin {

// It remembers the pages that it has found there, and asks again for a sample of them. Once the
// kernel turns out to have reclaimed one, it asks every time for a while. Thread-safe.
class Residency {
 public:
  explicit Residency(uint64_t file_bytes);

  // `address` is where the first of `pages` is mapped.
  [[nodiscard]] bool AreCached(const std::byte* address, Range pages);
  // For pages that are being dropped from the cache.
  void Forget(Range pages);

  // Asks the kernel. The low bit of each byte is set if its page is cached, or if that is not
  // known.
  static std::vector<unsigned char> Ask(const std::byte* address, Range pages);

 private:
  [[nodiscard]] std::atomic<uint64_t>& WordOf(uint64_t page) {
    return seen_[page / kPageBytes / 64 & (seen_.size() - 1)];
  }
  static uint64_t BitOf(uint64_t page) { return uint64_t{1} << page / kPageBytes % 64; }
  [[nodiscard]] bool WereSeen(Range pages);

  std::vector<std::atomic<uint64_t>> seen_;  // pages that lie far apart may share a bit
  std::atomic<int64_t> distrust_{0};         // for so many more calls
};

}  // namespace pangolin
