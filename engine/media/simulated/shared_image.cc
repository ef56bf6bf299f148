#include "engine/media/simulated/shared_image.h"

#include <malloc.h>

#include <algorithm>
#include <atomic>
#include <mutex>

namespace pangolin {
namespace {

uint64_t NewImageIdentity() {
  static std::atomic<uint64_t> last = 0;
  return ++last;
}

// Left alone, glibc gives a dropped image's pages back to the kernel, and faulting them in again
// for the next one takes six times as long as all the rest.
void KeepFreedMemory() {
  // NOLINTBEGIN(concurrency-mt-unsafe): glibc locks its arena for this
  mallopt(M_TRIM_THRESHOLD, 256 * kMiB);
  mallopt(M_MMAP_THRESHOLD, 32 * kMiB);  // setting the first stops this one from rising by itself
  // NOLINTEND(concurrency-mt-unsafe)
}

}  // namespace

SharedImage::SharedImage(uint64_t size_bytes)
    : groups_(DivideUp(size_bytes, kGroupBytes)), identity_(NewImageIdentity()) {
  static std::once_flag once;
  std::call_once(once, KeepFreedMemory);
}

SharedImage SharedImage::Fork() {
  SharedImage fork(*this);
  fork.identity_ = NewImageIdentity();
  identity_ = NewImageIdentity();
  return fork;
}

void SharedImage::Lengthen(uint64_t size_bytes) {
  groups_.resize(std::max(groups_.size(), DivideUp(size_bytes, kGroupBytes)));
}

const Page& SharedImage::PageAt(uint64_t offset) const {
  static constexpr Page kZeros = {};
  const auto& group = groups_[offset / kGroupBytes];
  if (group == nullptr) return kZeros;
  const auto& page = group->contents[offset % kGroupBytes / kPageBytes];
  return page == nullptr ? kZeros : page->contents;
}

template <typename Contents>
Contents& SharedImage::Own(std::shared_ptr<Node<Contents>>& node) {
  if (node == nullptr || node->owner != identity_) {
    node = node == nullptr ? std::make_shared<Node<Contents>>()
                           : std::make_shared<Node<Contents>>(*node);
    node->owner = identity_;
  }
  return node->contents;
}

Page& SharedImage::MutablePageAt(uint64_t offset) {
  return Own(Own(groups_[offset / kGroupBytes])[offset % kGroupBytes / kPageBytes]);
}

}  // namespace pangolin
