// Loops over bytes, in the widest vectors that the CPU turns out to have.
#pragma once

#include <cstddef>
#include <cstring>

namespace pangolin {

void CopyLong(std::byte* to, const std::byte* from, size_t length);

// memcpy. Past a few kilobytes glibc's uses `rep movsb`, which on AMD CPUs is several times slower
// unless both sides are aligned alike.
inline void CopyBytes(std::byte* to, const std::byte* from, size_t length) {
  if (length < 1024) {
    std::memcpy(to, from, length);
  } else {
    CopyLong(to, from, length);
  }
}

// Fetches a cache line as a store would, so that another core's copy need not be taken away later.
// Without -mprfchw the compiler's builtin fetches it shared.
inline void PrefetchForStore(const void* address) { asm volatile("prefetchw (%0)" ::"r"(address)); }

// The lengths below are multiples of 16.

// `to` ^= `one` ^ `other`. Either may be null, which counts as zeros. ISA-L's XOR would need more
// alignment than a slot has.
void XorInto(std::byte* to, const std::byte* one, const std::byte* other, size_t length);

// The offset of the first 64 bytes in which the two differ, or agree; else `length`.
size_t FirstLineThat(bool differs, const std::byte* one, const std::byte* other, size_t length);

}  // namespace pangolin
