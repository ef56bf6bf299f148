#include "engine/media/disk/partial_page.h"

#include <algorithm>
#include <bit>

#include "engine/base/status.h"

namespace pangolin {
namespace {

// The bits of a word that lie below bit `end`, which may be past it.
uint64_t BitsBelow(uint64_t end) { return end >= 64 ? ~uint64_t{0} : (uint64_t{1} << end) - 1; }

}  // namespace

uint64_t PartialPage::RankOf(uint64_t grain) const {
  uint64_t rank = 0;
  for (size_t word = 0; word * kWordGrains < grain; ++word) {
    rank += std::popcount(known_[word] & BitsBelow(grain - word * kWordGrains));
  }
  return rank;
}

uint64_t PartialPage::Next(bool known, uint64_t grain) const {
  for (; grain < kPageBytes / kGrainBytes; grain = RoundDown(grain, kWordGrains) + kWordGrains) {
    const uint64_t word = known_[grain / kWordGrains];
    const uint64_t rest = (known ? word : ~word) >> grain % kWordGrains;
    if (rest != 0) return grain + std::countr_zero(rest);
  }
  return kPageBytes / kGrainBytes;
}

void PartialPage::Set(uint64_t at, Bytes bytes, SpareBuffers& spares) {
  if (is_whole()) {
    CopyTo(&bytes_[at], bytes);
    return;
  }
  PGL_CHECK(at % kGrainBytes == 0 && bytes.size() % kGrainBytes == 0);
  const uint64_t first = at / kGrainBytes;
  const uint64_t end = first + bytes.size() / kGrainBytes;
  const uint64_t place = RankOf(first) * kGrainBytes;
  const uint64_t rest = RankOf(end) * kGrainBytes;
  const uint64_t added = bytes.size() - (rest - place);
  const auto iterator = [&](uint64_t offset) {
    return bytes_.begin() + static_cast<std::ptrdiff_t>(offset);
  };
  if (bytes_.size() + added > bytes_.capacity()) {
    SpareBuffers::Buffer larger = spares.Take(bytes_.size() + added);
    larger.insert(larger.end(), bytes_.begin(), iterator(place));
    larger.insert(larger.end(), bytes.begin(), bytes.end());
    larger.insert(larger.end(), iterator(rest), bytes_.end());
    spares.Keep(std::exchange(bytes_, std::move(larger)));
  } else {
    bytes_.insert(iterator(place), added, std::byte{0});
    CopyTo(bytes_.data() + place, bytes);
  }
  for (size_t word = first / kWordGrains; word * kWordGrains < end; ++word) {
    const uint64_t start = word * kWordGrains;
    known_[word] |= BitsBelow(end - start) & ~BitsBelow(first - std::min(first, start));
  }
}

void PartialPage::Prefetch(uint64_t at, uint64_t length) const {
  const uint64_t place = is_whole() ? at : RankOf(at / kGrainBytes) * kGrainBytes;
  const uint64_t end = std::min(place + length, bytes_.size());
  for (uint64_t line = place; line < end; line += kCacheLineBytes)
    __builtin_prefetch(&bytes_[line]);
  if (end > 0) __builtin_prefetch(&bytes_[end - 1]);
}

void PartialPage::Overlay(uint64_t at, MutableBytes out) const {
  if (is_whole()) {
    CopyTo(out.data(), Bytes(bytes_).subspan(at, out.size()));
    return;
  }
  const Range wanted{at, out.size()};
  uint64_t grain = Next(true, at / kGrainBytes);
  if (grain * kGrainBytes >= wanted.end()) return;
  for (uint64_t place = RankOf(grain) * kGrainBytes; grain * kGrainBytes < wanted.end();) {
    const uint64_t end = Next(false, grain);
    const Range run{grain * kGrainBytes, (end - grain) * kGrainBytes};
    const Range part = run.Intersect(wanted);
    CopyTo(out.data() + (part.offset - at),
           Bytes(bytes_).subspan(place + part.offset - run.offset, part.length));
    place += run.length;
    grain = Next(true, end);
  }
}

}  // namespace pangolin
