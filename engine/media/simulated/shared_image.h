// Bytes in DRAM that are cheap to copy, because copies share the pages that neither has changed.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "engine/base/bytes.h"

namespace pangolin {

// Not thread-safe, but an image and its forks may be used on different threads.
class SharedImage {
 public:
  // All zeros.
  explicit SharedImage(uint64_t size_bytes);
  SharedImage(SharedImage&&) = default;
  SharedImage& operator=(SharedImage&&) = default;
  ~SharedImage() = default;

  // A copy, at the cost of one pointer for every 256 KiB.
  SharedImage Fork();

  // Adds zeros.
  void Lengthen(uint64_t size_bytes);

  // The page that holds the byte at `offset`.
  [[nodiscard]] const Page& PageAt(uint64_t offset) const;
  Page& MutablePageAt(uint64_t offset);

 private:
  static constexpr uint64_t kGroupPages = 64;
  static constexpr uint64_t kGroupBytes = kGroupPages * kPageBytes;

  // An image changes a node in place only if it has made it since its last fork.
  template <typename Contents>
  struct Node {
    Contents contents = {};
    uint64_t owner = 0;
  };
  using Group = std::array<std::shared_ptr<Node<Page>>, kGroupPages>;

  SharedImage(const SharedImage&) = default;

  template <typename Contents>
  Contents& Own(std::shared_ptr<Node<Contents>>& node);

  std::vector<std::shared_ptr<Node<Group>>> groups_;  // null, at either level, stands for zeros
  uint64_t identity_;
};

}  // namespace pangolin
