// What an ordinary file offers besides loads and stores: ways into, around and out of its cache.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include <absl/status/status.h>

#include "engine/base/bytes.h"

namespace pangolin {

// The kernel calls a page clean once it has tried to write it, whether that worked or not. Until
// the page is reclaimed loads then give the new bytes, and afterwards the old, with no error. On
// ext4, writing such a page again and syncing it can succeed and still leave zeros on the disk.
//
// Offsets are those of pages. All methods are thread-safe.
class PageCache {
 public:
  virtual ~PageCache() = default;

  // Replaces pages in the cache without reading them. The next fence makes them durable.
  virtual absl::Status WritePages(uint64_t offset, std::span<const Page> pages) = 0;
  // The same for a page whose block has failed, which may need another.
  virtual absl::Status RewriteBlock(uint64_t page, const Page& contents) = 0;
  // Reads what the device holds, and leaves the cache as it is.
  [[nodiscard]] virtual bool ReadDevice(uint64_t offset, std::span<Page> out) const = 0;
  // Writes back what another process has left, takes any error that it never collected, and has
  // these ranges read from the device again.
  virtual void Drop(std::span<const Range> ranges) = 0;

  // The runs of pages in `range` that are not cached.
  [[nodiscard]] virtual std::vector<Range> ListUncached(Range /*range*/) const { return {}; }
  // Gives the memory of clean pages back. It is a hint.
  virtual void Evict(Range /*pages*/) {}

  // Makes the view show `contents` in place of the file's page, or fault until the page is revealed
  // if that is null; and undoes it.
  virtual void Show(uint64_t /*page*/, const Page* /*contents*/) {}
  virtual void Unshow(uint64_t /*page*/) {}
};

}  // namespace pangolin
