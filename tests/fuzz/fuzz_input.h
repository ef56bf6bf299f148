// Turns a fuzzer's bytes into choices.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "engine/base/bytes.h"

namespace pangolin::test {

// Past the end, every byte is zero.
class FuzzInput {
 public:
  explicit FuzzInput(Bytes bytes) : rest_(bytes) {}

  [[nodiscard]] bool empty() const { return rest_.empty(); }

  uint64_t Number(size_t width) {
    uint64_t value = 0;
    const Bytes taken = rest_.first(std::min(width, rest_.size()));
    CopyTo(MutableBytesOf(value).data(), taken);
    rest_ = rest_.subspan(taken.size());
    return value;
  }
  uint64_t Below(uint64_t limit) { return Number(limit <= 256 ? 1 : 4) % limit; }
  bool OneIn(uint64_t odds) { return Below(odds) == odds - 1; }
  template <typename List>
  auto AnyOf(const List& list) {
    return list[Below(list.size())];
  }

  // A new value for a field. Checks are most often wrong near the old value, or near a limit.
  uint64_t Twist(uint64_t old) {
    switch (Below(7)) {
      case 0:
        return old + Below(9) - 4;
      case 1:
        return old ^ uint64_t { 1 } << Below(64);
      case 2:
        return old + (Below(9) - 4) * AnyOf(std::array<uint64_t, 4>{16, 64, 4096, 65536});
      case 3:
        return Below(4);
      case 4:
        return ~Below(4);
      case 5:
        return (uint64_t{1} << Below(64)) - Below(2);
      default:
        return Number(8);
    }
  }

  // Twists one aligned field, of any width.
  void TwistField(MutableBytes bytes) {
    const size_t width = size_t{1} << Below(4);
    if (bytes.size() < width) return;
    std::byte* field = &bytes[Below(bytes.size() / width) * width];
    uint64_t value = 0;
    std::memcpy(&value, field, width);
    value = Twist(value);
    std::memcpy(field, &value, width);
  }

 private:
  Bytes rest_;
};

}  // namespace pangolin::test
