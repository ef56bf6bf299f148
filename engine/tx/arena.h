// Memory for one transaction's micro-buffers.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <vector>

#include <sanitizer/asan_interface.h>

#include "engine/base/bytes.h"

namespace pangolin {

// Unlike std::pmr's, it keeps its blocks between transactions, so a commit allocates nothing.
class Arena {
 public:
  // No more than a block. It starts on a cache line.
  std::byte* Allocate(uint64_t bytes) {
    bytes = RoundUp(bytes, kCacheLineBytes);
    if (blocks_in_use_ == 0 || used_ + bytes > kBlockBytes) {
      if (blocks_in_use_ == blocks_.size()) blocks_.push_back(std::make_unique<Block>());
      ++blocks_in_use_;
      used_ = 0;
    }
    used_ += bytes;
    return blocks_[blocks_in_use_ - 1]->data() + used_ - bytes;
  }

  // Any size, and untouched if it is new. Null if there is no memory.
  std::byte* AllocateLarge(uint64_t bytes) {
    if (large_in_use_ == large_.size()) large_.emplace_back();
    Large& large = large_[large_in_use_];
    if (large.bytes < bytes) {
      large.memory.reset(
          static_cast<std::byte*>(std::aligned_alloc(kPageBytes, RoundUp(bytes, kPageBytes))));
      large.bytes = large.memory ? bytes : 0;
    }
    if (large.memory) ++large_in_use_;
    return large.memory.get();
  }

  // Without the large ones.
  [[nodiscard]] uint64_t used_bytes() const {
    return blocks_in_use_ == 0 ? 0 : (blocks_in_use_ - 1) * kBlockBytes + used_;
  }

  void Reset() {
    for (size_t i = 0; i < large_in_use_; ++i) {
      ASAN_UNPOISON_MEMORY_REGION(large_[i].memory.get(), large_[i].bytes);
    }
    if (large_in_use_ > 0) large_.resize(large_[0].bytes <= kLargeBytesKept ? 1 : 0);
    large_in_use_ = 0;
    for (size_t i = 0; i < blocks_in_use_; ++i) {
      ASAN_UNPOISON_MEMORY_REGION(blocks_[i]->data(), kBlockBytes);
    }
    if (blocks_.size() > kBlocksKept) blocks_.resize(kBlocksKept);
    blocks_in_use_ = 0;
  }

 private:
  static constexpr uint64_t kBlockBytes = 256 * kKiB;
  static constexpr size_t kBlocksKept = 16;
  struct alignas(kCacheLineBytes) Block : std::array<std::byte, kBlockBytes> {};

  static constexpr uint64_t kLargeBytesKept = 32 * kMiB;
  struct Large {
    std::unique_ptr<std::byte, decltype(&std::free)> memory{nullptr, &std::free};
    uint64_t bytes = 0;
  };

  std::vector<Large> large_;
  size_t large_in_use_ = 0;
  std::vector<std::unique_ptr<Block>> blocks_;
  size_t blocks_in_use_ = 0;
  uint64_t used_ = 0;
};

}  // namespace pangolin
