// Latencies in fixed memory, to within 1%. Debian has no HDR histogram for C or C++.
#pragma once

#include <algorithm>
#include <bit>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <vector>

namespace pangolin::load {

class Histogram {
 public:
  void Add(std::chrono::nanoseconds latency, uint64_t count) {
    if (count == 0) return;
    const uint64_t nanos = std::max<int64_t>(latency.count(), 0);
    const int shift = static_cast<int>(std::bit_width(nanos / (2 * kBucketsPerDoubling)));
    counts_[shift * kBucketsPerDoubling + (nanos >> shift)] += count;
    total_ += count;
    max_nanos_ = std::max(max_nanos_, nanos);
  }

  // What `share` of the samples do not exceed, rounded up. Zero if there are none.
  [[nodiscard]] std::chrono::nanoseconds Quantile(double share) const {
    const auto rank = static_cast<uint64_t>(std::ceil(share * static_cast<double>(total_)));
    uint64_t bucket = 0;
    for (uint64_t seen = counts_[0]; seen < std::min(rank, total_);) seen += counts_[++bucket];
    const uint64_t shift = std::max<uint64_t>(bucket / kBucketsPerDoubling, 1) - 1;
    const uint64_t top = ((bucket - shift * kBucketsPerDoubling + 1) << shift) - 1;
    return std::chrono::nanoseconds(std::min(top, max_nanos_));
  }

 private:
  static constexpr uint64_t kBucketsPerDoubling = 128;

  std::vector<uint64_t> counts_ = std::vector<uint64_t>(64 * kBucketsPerDoubling);
  uint64_t total_ = 0;
  uint64_t max_nanos_ = 0;
};

}  // namespace pangolin::load
