#include "engine/media/media.h"

#include <mutex>

namespace pangolin {

// For media with no mapping to work on.
bool Media::XorAtomically(uint64_t offset, Bytes delta) {
  static std::mutex mutex;
  const std::scoped_lock lock(mutex);
  Page page;
  const MutableBytes bytes = MutableBytes(page).first(delta.size());
  if (!Read(offset, bytes)) return false;
  for (size_t at = 0; at < bytes.size(); ++at) bytes[at] ^= delta[at];
  return Write(offset, bytes);
}

}  // namespace pangolin
