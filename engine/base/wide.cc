#include "engine/base/wide.h"

#include <cstdint>

// A clone is chosen as the program loads, which is before a sanitizer is ready for it.
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__) || defined(__clang__)
#define PGL_FOR_EACH_CPU
#else
#define PGL_FOR_EACH_CPU [[gnu::target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")]]
#endif

namespace pangolin {
namespace {

template <size_t Width>
struct Vector {
  using Words [[gnu::vector_size(Width), gnu::aligned(1), gnu::may_alias]] = uint64_t;

  static Words& At(std::byte* at) { return *reinterpret_cast<Words*>(at); }
  static const Words& At(const std::byte* at) { return *reinterpret_cast<const Words*>(at); }
};
using Line = Vector<64>;
using Half = Vector<32>;
using Granule = Vector<16>;

}  // namespace

PGL_FOR_EACH_CPU void CopyLong(std::byte* to, const std::byte* from, size_t length) {
  Line::At(to) = Line::At(from);
  // From here on, no store lies across two cache lines.
  for (size_t at = 64 - reinterpret_cast<uintptr_t>(to) % 64; at + 64 < length; at += 64) {
    Line::At(to + at) = Line::At(from + at);
    asm volatile("");  // or the compiler would turn the loop back into a call
  }
  Line::At(to + length - 64) = Line::At(from + length - 64);
}

PGL_FOR_EACH_CPU void XorInto(std::byte* to, const std::byte* one, const std::byte* other,
                              size_t length) {
  size_t at = 0;
  if (one != nullptr && other != nullptr) {
    for (; at + 64 <= length; at += 64)
      Line::At(to + at) ^= Line::At(one + at) ^ Line::At(other + at);
    for (; at < length; at += 16)
      Granule::At(to + at) ^= Granule::At(one + at) ^ Granule::At(other + at);
    return;
  }
  const std::byte* only = one != nullptr ? one : other;
  for (; at + 64 <= length; at += 64) Line::At(to + at) ^= Line::At(only + at);
  for (; at < length; at += 16) Granule::At(to + at) ^= Granule::At(only + at);
}

PGL_FOR_EACH_CPU size_t FirstLineThat(bool differs, const std::byte* one, const std::byte* other,
                                      size_t length) {
  size_t at = 0;
  for (; at + 64 <= length; at += 64) {
    // One word settles most lines that differ.
    if (!differs && std::memcmp(one + at, other + at, sizeof(uint64_t)) != 0) continue;
    const Half::Words bits = (Half::At(one + at) ^ Half::At(other + at)) |
                             (Half::At(one + at + 32) ^ Half::At(other + at + 32));
    const Half::Words folded = bits | __builtin_shufflevector(bits, bits, 2, 3, 0, 1);
    if (((folded[0] | folded[1]) != 0) == differs) return at;
  }
  return at < length && (std::memcmp(one + at, other + at, length - at) != 0) == differs ? at
                                                                                         : length;
}

}  // namespace pangolin
