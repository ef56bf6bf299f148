// The changes that a disk's back end holds in memory, and that only a fence will write.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include <absl/status/status.h>

namespace pangolin {

// Offsets are those of pages. All methods but set_bound are thread-safe.
class Backlog {
 public:
  virtual ~Backlog() = default;

  // The memory that it takes. Its user should keep that under the bound; at twice the bound, a
  // write first waits until all has been written back.
  [[nodiscard]] virtual uint64_t bytes() const = 0;
  [[nodiscard]] virtual uint64_t bound() const = 0;
  virtual void set_bound(uint64_t bytes) = 0;
  // Frees the memory that it keeps, within the bound, for changes to come.
  virtual void Trim() = 0;

  // Holds zeros for a page whose bytes are of no more use, without reading it.
  virtual void HoldBlank(uint64_t page) = 0;

  [[nodiscard]] virtual std::vector<uint64_t> List() const = 0;  // in order
  // Media::Fence for these pages, which are in order. A page that has been patched needs the rest
  // of its bytes from the device. If that fails it stays held, and is added to `unreadable`.
  virtual absl::Status WriteBack(std::span<const uint64_t> pages,
                                 std::vector<uint64_t>& unreadable) = 0;
};

}  // namespace pangolin
