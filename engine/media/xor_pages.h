#pragma once

#include <isa-l/raid.h>

#include <cstring>
#include <span>
#include <vector>

#include <absl/container/inlined_vector.h>

#include "engine/base/bytes.h"
#include "engine/base/status.h"
#include "engine/media/media.h"
#include "engine/media/store_fence.h"

namespace pangolin {

// The source pages of an XOR and then its destination, each aligned to 32 bytes at least. AVX-512
// forgives a misalignment that crashes other CPUs.
using XorOperands = absl::InlinedVector<void*, 128>;

// Owns nothing, so it can run under Guarded.
inline void XorIntoLast(std::span<void*> operands) {
  // With fewer than two sources xor_gen writes nothing.
  if (operands.size() == 1) {
    std::memset(operands[0], 0, kPageBytes);
  } else if (operands.size() == 2) {
    std::memcpy(operands[1], operands[0], kPageBytes);
  } else {
    PGL_CHECK(xor_gen(static_cast<int>(operands.size()), kPageBytes, operands.data()) == 0);
    StoreFence();  // the SSE and AVX forms end in non-temporal stores, with no fence
  }
}

// Media::XorPages by way of Media::Read, for pages that cannot be used where they lie.
inline bool XorByReading(const Readable& media, std::span<const uint64_t> pages, Page& out) {
  std::vector<Page> copies(pages.size());
  XorOperands operands;
  for (size_t i = 0; i < pages.size(); ++i) {
    if (!media.Read(pages[i], copies[i])) return false;
    operands.push_back(copies[i].data());
  }
  operands.push_back(out.data());
  XorIntoLast(operands);
  return true;
}

}  // namespace pangolin
