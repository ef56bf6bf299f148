// Reads and writes that succeed only whole. They leave the cause of a failure in errno.
#pragma once

#include <unistd.h>

#include <cstdint>
#include <utility>

#include "engine/base/bytes.h"
#include "engine/media/file/descriptor.h"

namespace pangolin {

inline bool ReadAll(const Descriptor& fd, uint64_t offset, MutableBytes out) {
  return std::cmp_equal(out.size(),
                        TEMP_FAILURE_RETRY(pread(fd.get(), out.data(), out.size(), offset)));
}

inline bool WriteAll(const Descriptor& fd, uint64_t offset, Bytes bytes) {
  while (!bytes.empty()) {
    const ssize_t done = TEMP_FAILURE_RETRY(pwrite(fd.get(), bytes.data(), bytes.size(), offset));
    if (done <= 0) return false;
    offset += done;
    bytes = bytes.subspan(done);
  }
  return true;
}

}  // namespace pangolin
