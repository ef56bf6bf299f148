#include "engine/redundancy/checksum.h"

#include <climits>

#include <isa-l/crc.h>
#include <isa-l/igzip_lib.h>

#include "engine/base/status.h"
#include "engine/format/size_class.h"

namespace pangolin {
namespace {

constexpr uint32_t kAdlerModulus = 65521;

// Polynomials modulo CRC-32C's, with x^0 in the top bit as in the CRC itself.
constexpr uint32_t Multiply(uint32_t a, uint32_t b) {
  uint32_t product = 0;
  for (int bit = 31; bit >= 0; --bit) {
    product ^= (0 - (a >> bit & 1)) & b;
    b = b >> 1 ^ ((0 - (b & 1)) & 0x82f63b78U);
  }
  return product;
}

// ISA-L cannot run a CRC on over zeros. That is a multiplication by x^(8 bytes).
constexpr auto kGranuleShifts = [] {
  uint32_t one_granule = 1U << 23;  // x^8
  for (uint32_t bytes = 1; bytes < kGranuleBytes; bytes *= 2) {
    one_granule = Multiply(one_granule, one_granule);
  }
  std::array<uint32_t, kMaxSlotBytes / kGranuleBytes> shifts{1U << 31};
  for (size_t i = 1; i < shifts.size(); ++i) shifts[i] = Multiply(shifts[i - 1], one_granule);
  return shifts;
}();

uint32_t Adler32(Bytes bytes, uint32_t seed) {
  return isal_adler32(seed, reinterpret_cast<const unsigned char*>(bytes.data()), bytes.size());
}

uint32_t PatchAdler(uint32_t adler, Bytes before, Bytes after, uint64_t trailing_bytes) {
  const uint32_t removed = Adler32(before, 0);
  const uint32_t added = Adler32(after, 0);
  const uint64_t low_change = kAdlerModulus + (added & 0xffff) - (removed & 0xffff);
  const uint64_t high_change =
      kAdlerModulus + (added >> 16) - (removed >> 16) + trailing_bytes * low_change;
  return ((adler & 0xffff) + low_change) % kAdlerModulus |
         ((adler >> 16) + high_change) % kAdlerModulus << 16;
}

}  // namespace

uint32_t Checksums::Unmix32(uint32_t value) {
  value = (value ^ value >> 16) * 0x7ed1b41dU;
  value = (value ^ value >> 13 ^ value >> 26) * 0xa5cb9243U;
  return value ^ value >> 16;
}

uint32_t Checksums::AdlerSum(uint64_t offset, Bytes bytes) const {
  const uint64_t seed = Mix64(seed_ ^ offset);
  return Mix32(Adler32(
      bytes, (seed & 0xffff) % kAdlerModulus | (seed >> 16 & 0xffff) % kAdlerModulus << 16));
}

uint32_t Checksums::Patch(uint32_t sum, Bytes before, Bytes after, uint64_t trailing_bytes) const {
  if (!for_objects_) return 0;
  if (for_objects_ == ChecksumKind::kAdler32) {
    return Mix32(PatchAdler(Unmix32(sum), before, after, trailing_bytes));
  }
  const uint32_t change = Crc32c(before, 0) ^ Crc32c(after, 0);
  return Mix32(Unmix32(sum) ^ Multiply(change, kGranuleShifts[trailing_bytes / kGranuleBytes]));
}

uint32_t Crc32c(Bytes bytes, uint32_t seed) {
  PGL_CHECK(bytes.size() <= INT_MAX);
  // ISA-L only reads the buffer, though its signature does not say so.
  auto* buffer = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(bytes.data()));
  return crc32_iscsi(buffer, static_cast<int>(bytes.size()), seed);
}

uint32_t SuperblockChecksum(const Superblock& superblock) {
  Superblock blanked = superblock;
  blanked.checksum = 0;
  return ~Crc32c(BytesOf(blanked), ~0U);
}

}  // namespace pangolin
