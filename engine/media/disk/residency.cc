#include "engine/media/disk/residency.h"

#include <sys/mman.h>

#include <algorithm>
#include <bit>

namespace pangolin {
namespace {

constexpr uint64_t kMaxWords = 4 * kMiB / sizeof(uint64_t);
constexpr uint32_t kCallsPerSample = 256;
constexpr int64_t kCallsOfDistrust = 4096;

}  // namespace

Residency::Residency(uint64_t file_bytes)
    : seen_(std::min(std::bit_ceil(2 * file_bytes / kPageBytes / 64 + 1), kMaxWords)) {}

std::vector<unsigned char> Residency::Ask(const std::byte* address, Range pages) {
  std::vector<unsigned char> cached(pages.length / kPageBytes);
  if (mincore(const_cast<std::byte*>(address), pages.length, cached.data()) != 0) {
    std::ranges::fill(cached, 1);
  }
  return cached;
}

bool Residency::WereSeen(Range pages) {
  for (uint64_t page = pages.offset; page < pages.end(); page += kPageBytes) {
    if ((WordOf(page).load(std::memory_order_relaxed) & BitOf(page)) == 0) return false;
  }
  return true;
}

bool Residency::AreCached(const std::byte* address, Range pages) {
  thread_local uint32_t calls = 0;
  const bool seen = WereSeen(pages);
  const bool distrusted = distrust_.load(std::memory_order_relaxed) > 0;
  if (seen && !distrusted && ++calls % kCallsPerSample != 0) return true;
  if (distrusted) distrust_.fetch_sub(1, std::memory_order_relaxed);
  const auto is_cached = [](unsigned char state) { return (state & 1) != 0; };
  if (!std::ranges::all_of(Ask(address, pages), is_cached)) {
    if (seen) distrust_.store(kCallsOfDistrust, std::memory_order_relaxed);
    return false;
  }
  for (uint64_t page = pages.offset; !seen && page < pages.end(); page += kPageBytes) {
    WordOf(page).fetch_or(BitOf(page), std::memory_order_relaxed);
  }
  return true;
}

// To forget their neighbours too costs only a system call each.
void Residency::Forget(Range pages) {
  constexpr uint64_t kWordBytes = 64 * kPageBytes;
  const uint64_t end = pages.offset + std::min(pages.length, seen_.size() * kWordBytes);
  for (uint64_t at = RoundDown(pages.offset, kWordBytes); at < end; at += kWordBytes) {
    if (WordOf(at).load(std::memory_order_relaxed) != 0) WordOf(at) = 0;
  }
}

}  // namespace pangolin
