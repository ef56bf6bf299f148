// Changed pages, kept in memory of ours in front of the bytes that they replace.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "engine/media/disk/page_parts.h"
#include "engine/media/disk/partial_page.h"
#include "engine/media/media.h"

namespace pangolin {

// Reads and writes as Media does, and never changes what lies below. A page is held whole, or else
// only its changed bytes are, and then it can be read only while what lies below can. Thread-safe.
class HeldPages {
 public:
  // Told, under the page's lock, whenever one that it follows stops or starts to differ from what
  // lies below. Such pages are held whole if they can be.
  class Listener {
   public:
    virtual ~Listener() = default;
    [[nodiscard]] virtual bool Follows(uint64_t page) const = 0;
    // `contents` is null if only some of the page's bytes are known.
    virtual void OnChange(uint64_t page, const Page* contents) = 0;
    virtual void OnRelease(uint64_t page) = 0;
  };

  // Says which state of a page was copied.
  struct Version {
    uint64_t stamp = 0;  // 0 if the page is held and has not been written
    bool on_bad_block = false;
  };

  explicit HeldPages(const Readable& below, Listener* listener = nullptr);

  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const;
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const;
  // A page that cannot be read fails the call, but its new bytes are kept all the same. So if it
  // becomes readable, it does not show the old ones.
  [[nodiscard]] bool Write(uint64_t offset, Bytes bytes);
  // See Media::Patch.
  void Patch(uint64_t offset, Bytes bytes);
  // Takes the pages in as they are.
  [[nodiscard]] bool Hold(Range range);

  // Into the CPU's cache: what is held of the first page of each.
  void Prefetch(std::span<const Range> ranges) const;

  // The page becomes zeros.
  void Blank(uint64_t page, bool on_bad_block);
  // The page stays as it reads now, and the block below is marked as bad.
  [[nodiscard]] bool Keep(uint64_t page);
  // Makes the page fail until it is blanked.
  void Poison(uint64_t page);
  [[nodiscard]] bool IsPoisoned(uint64_t page) const;

  [[nodiscard]] uint64_t memory_bytes() const { return bytes_.load(std::memory_order_relaxed); }
  [[nodiscard]] bool IsHeld(uint64_t page) const;
  [[nodiscard]] bool IsWhole(uint64_t page) const;
  // Whether it has had a Patch, and is not whole.
  [[nodiscard]] bool IsPatched(uint64_t page) const;
  [[nodiscard]] std::vector<uint64_t> List() const;  // in order
  // Empty if the page is not held, or cannot be read.
  std::optional<Version> Copy(uint64_t page, Page& out) const;
  // Lets what lies below show again. With a stamp, only if the page has not changed since.
  void Release(uint64_t page, std::optional<uint64_t> stamp = std::nullopt);
  // Frees what it keeps for pages to come, as far as that and the pages take more than this.
  void TrimTo(uint64_t bytes) { spares_.TrimTo(bytes - std::min(bytes, memory_bytes())); }
  // Tells the listener of every page again.
  void Announce() const;

 private:
  // A write that has failed, a patch that is not whole grains, or what has followed either. Scraps
  // never make a page whole, so one that is bad stays so until it is cleared.
  struct Scrap {
    uint64_t at = 0;
    std::vector<std::byte> bytes;
  };
  struct Frame {
    PartialPage bytes;
    std::unique_ptr<std::vector<Scrap>> scraps;  // in order; nearly always null
    uint64_t stamp = 0;
    bool on_bad_block = false;
    bool poisoned = false;
    bool patched = false;
    bool awaited = false;  // the listener has been told that it is not known
  };
  struct alignas(kCacheLineBytes) Shard {
    std::mutex mutex;
    absl::flat_hash_map<uint64_t, Frame> frames;
    uint64_t last_stamp = 0;
    uint64_t releases = 0;
  };
  // A frame's place in a table that may be half empty, and what malloc adds.
  static constexpr uint64_t kFrameOverheadBytes = 160;

  [[nodiscard]] Shard& ShardOf(uint64_t page) const {
    return shards_[page / kPageBytes & (shards_.size() - 1)];
  }
  [[nodiscard]] std::atomic<uint32_t>& TallyOf(uint64_t page) const {
    return tallies_[page / kPageBytes & (tallies_.size() - 1)];
  }
  [[nodiscard]] bool MayBeHeld(uint64_t page) const {
    return TallyOf(page).load(std::memory_order_acquire) != 0;
  }
  // False for a page that is not held.
  template <typename Test>
  [[nodiscard]] bool FrameIs(uint64_t page, Test test) const;
  [[nodiscard]] bool ReadPart(PagePart part, std::byte* out) const;
  [[nodiscard]] bool ReadBelow(uint64_t page, Page& out) const;
  [[nodiscard]] std::unique_lock<std::mutex> LockToLoad(uint64_t page) const;

  // These need the page's lock. A frame may move when another is added or released.
  [[nodiscard]] Frame* Find(uint64_t page) const;
  Frame& FindOrAdd(uint64_t page);
  void Store(Frame& frame, uint64_t at, Bytes bytes) const;
  static void AddScrap(Frame& frame, uint64_t at, Bytes bytes);
  // Null unless all of the page is known.
  Frame* Load(uint64_t page);
  [[nodiscard]] bool Compose(uint64_t page, const Frame& frame, Page& out) const;
  bool Complete(uint64_t page, Frame& frame) const;
  void Changed(uint64_t page, Frame& frame) const;
  void Tell(uint64_t page, Frame& frame) const;

  const Readable& below_;
  Listener* const listener_;
  mutable std::vector<Shard> shards_;
  // Counts the held pages by the low bits of their numbers, so that most reads take no lock.
  mutable std::vector<std::atomic<uint32_t>> tallies_;
  mutable SpareBuffers spares_;
  alignas(kCacheLineBytes) mutable std::atomic<uint64_t> bytes_ = 0;
};

}  // namespace pangolin
