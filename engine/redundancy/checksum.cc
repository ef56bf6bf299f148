#include "engine/redundancy/checksum.h"

#include <climits>

#include <isa-l/crc.h>

#include "engine/base/status.h"

namespace pangolin {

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
