// Cuts the keys into segments at some bounds, and finds the segment of a key.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace pangolin::kv {

// Every write looks here, and comparing strings would cost it a quarter of its speed. So it
// searches the eight bytes of each bound that follow what all of them share.
class Segments {
 public:
  // The searches for so many keys overlap, and so do their cache misses.
  static constexpr size_t kKeysAtOnce = 16;

  // The first segment begins with the empty key. The views must outlast this.
  explicit Segments(std::vector<std::string_view> bounds = {});

  [[nodiscard]] size_t size() const { return firsts_.size(); }
  [[nodiscard]] size_t Find(std::string_view key) const;
  void Find(std::span<const std::string_view> keys, std::span<size_t> places) const;

 private:
  // For a key whose head is that of the segment at `last`, and of none after it.
  [[nodiscard]] size_t BreakTie(std::string_view key, size_t last) const;

  std::vector<std::string_view> firsts_;
  std::vector<uint64_t> heads_;
  std::string shared_;
};

}  // namespace pangolin::kv
