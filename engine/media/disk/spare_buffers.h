// Buffers that held changed bytes, kept for the next.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <vector>

#include "engine/base/bytes.h"

namespace pangolin {

// A checkpoint frees as much as the next epoch takes. malloc would hand that to the kernel and
// fault it in again, which in a virtual machine cost a sixth of a put. Thread-safe.
class SpareBuffers {
 public:
  using Buffer = std::vector<std::byte>;

  // An empty one with room for so many bytes, which is at most a page.
  Buffer Take(uint64_t bytes) {
    const size_t size = IndexOf(bytes);
    Buffer buffer;
    if (const std::scoped_lock lock(mutex_); !spares_[size].empty()) {
      buffer = std::move(spares_[size].back());
      spares_[size].pop_back();
      bytes_ -= kSizes[size];
    }
    buffer.reserve(kSizes[size]);
    return buffer;
  }

  void Keep(Buffer buffer) {
    if (buffer.capacity() == 0) return;
    buffer.clear();
    const std::scoped_lock lock(mutex_);
    bytes_ += buffer.capacity();
    spares_[IndexOf(buffer.capacity())].push_back(std::move(buffer));
  }

  // Frees the largest, until no more than so many bytes are left.
  void TrimTo(uint64_t bytes) {
    for (size_t size = kSizes.size(); size > 0 && bytes_ > bytes;) {
      const std::scoped_lock lock(mutex_);
      if (spares_[size - 1].empty()) {
        spares_[--size].shrink_to_fit();
      } else {
        spares_[size - 1].pop_back();
        bytes_ -= kSizes[size - 1];
      }
    }
  }

 private:
  static constexpr std::array<uint64_t, 7> kSizes{64, 192, 384, 768, 1024, 2048, kPageBytes};

  static size_t IndexOf(uint64_t bytes) {
    return std::ranges::lower_bound(kSizes, bytes) - kSizes.begin();
  }

  std::mutex mutex_;
  std::array<std::vector<Buffer>, kSizes.size()> spares_;
  std::atomic<uint64_t> bytes_ = 0;
};

}  // namespace pangolin
