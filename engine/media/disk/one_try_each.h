// Keeps one repair from asking a disk again and again for a page that it has just refused.
#pragma once

#include <cstdint>
#include <utility>

#include <absl/container/flat_hash_set.h>

#include "engine/base/bytes.h"

namespace pangolin {

// A disk can take many seconds to give up on a sector, and a repair looks at a bad page dozens of
// times. While one of these lives, a page whose read has failed on this thread fails at once, until
// this thread writes it. So nothing is remembered from one request to the next. They may nest.
class OneTryEach {
 public:
  OneTryEach() {
    if (outermost == nullptr) outermost = this;
  }
  OneTryEach(const OneTryEach&) = delete;
  OneTryEach& operator=(const OneTryEach&) = delete;
  ~OneTryEach() {
    if (outermost == this) outermost = nullptr;
  }

  // The rest is for the medium. `source` tells apart its ways to read, and one pool from another.
  static bool IsOn() { return outermost != nullptr; }

  static bool HasFailed(const void* source, Range range) {
    if (!IsOn() || outermost->failed_.empty()) return false;
    for (uint64_t page = PagesOf(range).offset; page < range.end(); page += kPageBytes) {
      if (outermost->failed_.contains({source, page})) return true;
    }
    return false;
  }

  // A read of several pages does not tell which is to blame.
  static void NoteFailure(const void* source, Range range) {
    const Range pages = PagesOf(range);
    if (IsOn() && pages.length == kPageBytes) outermost->failed_.insert({source, pages.offset});
  }

  static void NoteWrite(Range pages) {
    if (!IsOn()) return;
    absl::erase_if(outermost->failed_, [&](const Key& key) { return pages.Contains(key.second); });
  }

 private:
  using Key = std::pair<const void*, uint64_t>;

  static inline constinit thread_local OneTryEach* outermost = nullptr;
  absl::flat_hash_set<Key> failed_;
};

}  // namespace pangolin
