// The free chunks that hold log for now.
#pragma once

#include <algorithm>
#include <cstdint>
#include <mutex>
#include <utility>
#include <vector>

#include "engine/base/bytes.h"

namespace pangolin {

// The chunk table calls them free, so whatever clears free space must look here. Thread-safe.
class Loans {
 public:
  void Set(std::vector<Range> ranges) {
    const std::scoped_lock lock(mutex_);
    ranges_ = std::move(ranges);
  }

  [[nodiscard]] bool Contains(uint64_t offset) const {
    const std::scoped_lock lock(mutex_);
    return std::ranges::any_of(ranges_, [offset](Range range) { return range.Contains(offset); });
  }

 private:
  mutable std::mutex mutex_;
  std::vector<Range> ranges_;
};

}  // namespace pangolin
