#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>
#include <type_traits>

#include "engine/base/wide.h"

namespace pangolin {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;
inline constexpr uint64_t kPageBytes = 4 * kKiB;
inline constexpr uint64_t kCacheLineBytes = 64;

using Bytes = std::span<const std::byte>;
using MutableBytes = std::span<std::byte>;

// The standard algorithms compare std::byte one at a time.
inline bool SameBytes(Bytes one, Bytes other) {
  return one.size() == other.size() &&
         (one.empty() || std::memcmp(one.data(), other.data(), one.size()) == 0);
}

// Aligned as ISA-L's XOR needs.
struct alignas(kCacheLineBytes) Page : std::array<std::byte, kPageBytes> {
  bool operator==(const Page& other) const { return SameBytes(*this, other); }
};

// Bytes of the pool, counted from its start.
struct Range {
  uint64_t offset = 0;
  uint64_t length = 0;

  [[nodiscard]] uint64_t end() const { return offset + length; }
  [[nodiscard]] bool Contains(uint64_t at) const { return at >= offset && at - offset < length; }
  [[nodiscard]] Range Intersect(Range other) const {
    const uint64_t first = std::max(offset, other.offset);
    return {first, std::max(first, std::min(end(), other.end())) - first};
  }
  bool operator==(const Range&) const = default;
};

constexpr uint64_t DivideUp(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit; }
constexpr uint64_t RoundUp(uint64_t value, uint64_t unit) { return DivideUp(value, unit) * unit; }
constexpr uint64_t RoundDown(uint64_t value, uint64_t unit) { return value / unit * unit; }

// The whole pages that `range` touches.
inline Range PagesOf(Range range) {
  const uint64_t first = RoundDown(range.offset, kPageBytes);
  return {first, RoundUp(range.end(), kPageBytes) - first};
}

template <typename T>
T LoadAs(const std::byte* from) {
  static_assert(std::is_trivially_copyable_v<T>);
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <typename T>
void StoreAs(std::byte* to, const T& value) {
  static_assert(std::is_trivially_copyable_v<T>);
  std::memcpy(to, &value, sizeof value);
}

template <typename T>
Bytes BytesOf(const T& value) {
  return std::as_bytes(std::span(&value, 1));
}

template <typename T>
MutableBytes MutableBytesOf(T& value) {
  return std::as_writable_bytes(std::span(&value, 1));
}

inline Bytes AsBytes(std::string_view text) { return std::as_bytes(std::span(text)); }

inline std::string_view AsText(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// memcpy that accepts an empty, null source. Returns the end of what it wrote.
inline std::byte* CopyTo(std::byte* to, Bytes from) {
  if (!from.empty()) CopyBytes(to, from.data(), from.size());
  return to + from.size();
}

}  // namespace pangolin
