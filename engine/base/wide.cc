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

// Packed, because clang would otherwise take a reference to a vector to be aligned.
template <size_t Width>
struct [[gnu::packed, gnu::may_alias]] Vector {
  using Words [[gnu::vector_size(Width)]] = uint64_t;

  static Vector* At(std::byte* at) { return reinterpret_cast<Vector*>(at); }
  static const Vector* At(const std::byte* at) { return reinterpret_cast<const Vector*>(at); }

  Words words;
};
using Line = Vector<64>;
using Half = Vector<32>;
using Granule = Vector<16>;

}  // namespace

PGL_FOR_EACH_CPU void CopyLong(std::byte* to, const std::byte* from, size_t length) {
  Line::At(to)->words = Line::At(from)->words;
  // From here on, no store lies across two cache lines.
  for (size_t at = 64 - reinterpret_cast<uintptr_t>(to) % 64; at + 64 < length; at += 64) {
    Line::At(to + at)->words = Line::At(from + at)->words;
    asm volatile("");  // or the compiler would turn the loop back into a call
  }
  Line::At(to + length - 64)->words = Line::At(from + length - 64)->words;
}

PGL_FOR_EACH_CPU void XorInto(std::byte* to, const std::byte* one, const std::byte* other,
                              size_t length) {
  size_t at = 0;
  if (one != nullptr && other != nullptr) {
    for (; at + 64 <= length; at += 64)
      Line::At(to + at)->words ^= Line::At(one + at)->words ^ Line::At(other + at)->words;
    for (; at < length; at += 16)
      Granule::At(to + at)->words ^= Granule::At(one + at)->words ^ Granule::At(other + at)->words;
    return;
  }
  const std::byte* only = one != nullptr ? one : other;
  for (; at + 64 <= length; at += 64) Line::At(to + at)->words ^= Line::At(only + at)->words;
  for (; at < length; at += 16) Granule::At(to + at)->words ^= Granule::At(only + at)->words;
}

PGL_FOR_EACH_CPU size_t FirstLineThat(bool differs, const std::byte* one, const std::byte* other,
                                      size_t length) {
  size_t at = 0;
  for (; at + 64 <= length; at += 64) {
    // One word settles most lines that differ.
    if (!differs && std::memcmp(one + at, other + at, sizeof(uint64_t)) != 0) continue;
    const Half::Words bits = (Half::At(one + at)->words ^ Half::At(other + at)->words) |
                             (Half::At(one + at + 32)->words ^ Half::At(other + at + 32)->words);
    const Half::Words folded = bits | __builtin_shufflevector(bits, bits, 2, 3, 0, 1);
    if (((folded[0] | folded[1]) != 0) == differs) return at;
  }
  return at < length && (std::memcmp(one + at, other + at, length - at) != 0) == differs ? at
                                                                                         : length;
}

}  // namespace pangolin
