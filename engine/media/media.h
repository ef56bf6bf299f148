// The seam that every read, write and flush of a pool passes.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/health.h>

#include "engine/base/bytes.h"
#include "engine/media/disk/backlog.h"
#include "engine/media/disk/page_cache.h"

namespace pangolin {

// The half of Media that changes nothing.
class Readable {
 public:
  Readable() = default;
  Readable(const Readable&) = delete;
  Readable& operator=(const Readable&) = delete;
  virtual ~Readable() = default;

  [[nodiscard]] virtual uint64_t size() const = 0;
  [[nodiscard]] virtual bool Read(uint64_t offset, MutableBytes out) const = 0;
  // Sets `out` to the XOR of the pages at these offsets; zeros if there are none.
  [[nodiscard]] virtual bool XorPages(std::span<const uint64_t> pages, Page& out) const = 0;
  // Whether a read is likely not to wait for a disk. It asks the disk for nothing.
  [[nodiscard]] virtual bool IsCached(Range /*range*/) const { return true; }
};

// A page that reads well from the cache, and differently or not at all from the device.
struct StalePage {
  uint64_t page = 0;
  FaultKind kind = FaultKind::kScribble;
};

// Any store may reach the medium at any time, in any order, 8 aligned bytes at a time. It is sure
// to be there only once it has been flushed and then fenced, both by one thread.
//
// An access that meets a bad page returns false, with any part of it done; IsBad finds the page.
// No pointer into the pool leaves this layer but by MapView, so no other code can take a fault.
// All methods are thread-safe. Ranges must lie within size().
class Media : public Readable {
 public:
  [[nodiscard]] virtual Durability durability() const = 0;

  // Fetches the pages of `range` and keeps them, so that a write there will not need the device.
  [[nodiscard]] virtual bool Hold(Range /*range*/) { return true; }
  // Stores through the cache: other threads see the bytes at once. Does not flush.
  [[nodiscard]] virtual bool Write(uint64_t offset, Bytes bytes) = 0;
  // The same, but on a disk it may keep only these bytes, and waits for no read. So it is
  // Backlog::WriteBack that meets a bad one, and the caller needs a log that has the bytes.
  [[nodiscard]] virtual bool Patch(uint64_t offset, Bytes bytes) { return Write(offset, bytes); }
  // Stores and flushes. Other threads may not see the bytes until this thread's next fence.
  [[nodiscard]] virtual bool Stream(uint64_t offset, Bytes bytes) = 0;
  // XOR `delta` into the pool, within one page, without flushing. The first takes whole words and
  // may race with other calls of it. The second takes whole cache lines, in both places.
  [[nodiscard]] virtual bool XorAtomically(uint64_t offset, Bytes delta);
  [[nodiscard]] virtual bool XorVectors(uint64_t offset, Bytes delta) {
    return XorAtomically(offset, delta);
  }
  // Starts to write back what any thread has stored in these ranges. Skips bad pages.
  virtual void Flush(std::span<const Range> ranges) = 0;

  // Makes `flushed`, which this thread has flushed, durable. On persistent memory that is one fence
  // and covers this thread's other flushes too; on an ordinary file it syncs only these ranges.
  // After one failure every fence fails, because a retried sync succeeds without writing.
  virtual absl::Status Fence(std::span<const Range> flushed) = 0;
  // Fence for all that this thread has flushed. On an ordinary file it syncs the whole pool.
  virtual absl::Status FenceAll() = 0;

  // Gives the medium room for `added`, which no thread is using, and lengthens it if need be.
  // Returns the offset from which it is sure to hold zeros. kResourceExhausted if there is no room;
  // any failure leaves the size as it was. One thread at a time.
  virtual absl::StatusOr<uint64_t> Extend(Range /*added*/) {
    return absl::FailedPreconditionError("a pool that is open for a dry run cannot grow");
  }
  // No fence makes the size durable; this does. kUnavailable if the sync failed.
  virtual absl::Status SyncSize() { return absl::OkStatus(); }

  // Whether a load from this page faults.
  [[nodiscard]] bool IsBad(uint64_t page) const {
    std::array<std::byte, kPageBytes> scratch;  // poison is per cache line, so touch them all
    return !Read(page, scratch);
  }
  // True if a disk has shown that none of these is bad, without caching them. False means nothing.
  [[nodiscard]] virtual bool SurelyReads(Range /*pages*/) const { return false; }
  // kDataLoss if what a bad page held is sure to be gone, as under poison. kUnavailable if it may
  // come back: a disk gives the same error for a bad sector as for a cable that is out for a
  // second. kOutOfRange if the file was truncated.
  [[nodiscard]] virtual absl::Status WhyBad(uint64_t /*page*/) const {
    return absl::DataLossError("it is poisoned");
  }
  // Makes a bad page usable, with undefined contents. kOutOfRange means that the file was
  // truncated and kResourceExhausted that the disk is full: neither is a media error.
  virtual absl::Status ClearPage(uint64_t page) = 0;
  // Pages on the kernel's bad-block list, or why it cannot be read. They need not fault.
  // Where a run of bad blocks spans extents that a file holds out of order, libpmem2 reports only
  // some of them; the rest appear once those are cleared.
  virtual absl::StatusOr<std::vector<uint64_t>> ListBadPages() = 0;
  // Pages that a machine-check signal has named since the last call. They need not fault again.
  virtual std::vector<uint64_t> TakeSignalledPages() { return {}; }
  virtual absl::StatusOr<uint64_t> UnsafeShutdownCount() = 0;

  // Null if loads come straight from the medium.
  [[nodiscard]] virtual PageCache* page_cache() const { return nullptr; }
  // Null unless changes wait in memory of ours until they are written to a disk.
  [[nodiscard]] virtual Backlog* backlog() { return nullptr; }
  // Compares these bytes with the device's, in the pages that have not changed since their fence.
  virtual std::vector<StalePage> FindStalePages(Range /*range*/) { return {}; }
  // Has the page's next fence write it to the device again, as it reads now.
  [[nodiscard]] virtual bool Refresh(uint64_t /*page*/) { return false; }

  // Fault injection: erases a page and makes it fault until it is cleared. No thread can see the
  // erased bytes without a fault.
  virtual absl::Status PoisonPage(uint64_t page) = 0;

  // Maps the pool again, read-only, for loads that nothing guards. When one faults, `repair` is
  // told its offset and the pages that may be to blame, and returns whether it can be tried again.
  // A page that is cleared faults in the view until it is revealed, so no load sees it half
  // rebuilt. Call it once, while no page is being repaired. The view need only be right for the
  // pages that `is_wanted`; keeping one so may take system calls.
  using LoadRepair = std::function<bool(uint64_t offset, Range pages)>;
  using PageFilter = std::function<bool(uint64_t page)>;
  virtual absl::StatusOr<const std::byte*> MapView(const LoadRepair& /*repair*/,
                                                   const PageFilter& /*is_wanted*/) {
    return absl::FailedPreconditionError("this pool has no bytes to point at; use Read");
  }
  // Where the view begins since the last Extend. Earlier addresses stay valid for the bytes they
  // had.
  [[nodiscard]] virtual const std::byte* view() const { return nullptr; }
  virtual void Reveal(uint64_t /*page*/) {}

  // Asks a disk for what is not cached, and does not wait for it.
  virtual void Fetch(Range /*range*/) const {}

  // Hints: into the CPU's cache, and into the page table ahead of a first write.
  virtual void Prefetch(Range /*range*/) const {}
  virtual void PrefetchAll(std::span<const Range> /*ranges*/) const {}
  virtual void PrefetchToWrite(Range /*range*/) const {}
  virtual void Prefault(Range /*range*/) {}
};

}  // namespace pangolin
