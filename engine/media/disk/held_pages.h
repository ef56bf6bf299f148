// Changed pages, kept in memory of ours in front of the bytes that they replace.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "engine/media/disk/page_parts.h"
#include "engine/media/media.h"

namespace pangolin {

// Reads and writes as Media does, and never changes what lies below. Thread-safe.
class HeldPages {
 public:
  // Told, under the page's lock, whenever it stops or starts to differ from what lies below.
  class Listener {
   public:
    virtual ~Listener() = default;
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
  // Takes the pages in as they are.
  [[nodiscard]] bool Hold(Range range);

  // These two mark the block below as bad: the page becomes zeros, or stays as it reads now.
  void Blank(uint64_t page);
  [[nodiscard]] bool Keep(uint64_t page);
  // Makes the page fail until it is blanked.
  void Poison(uint64_t page);
  [[nodiscard]] bool IsPoisoned(uint64_t page) const;

  [[nodiscard]] uint64_t count() const { return count_.load(std::memory_order_relaxed); }
  [[nodiscard]] bool IsHeld(uint64_t page) const;
  [[nodiscard]] std::vector<uint64_t> List() const;  // in order
  // Empty if the page is not held, or cannot be read.
  std::optional<Version> Copy(uint64_t page, Page& out) const;
  // Lets what lies below show again. With a stamp, only if the page has not changed since.
  void Release(uint64_t page, std::optional<uint64_t> stamp = std::nullopt);
  // Tells the listener of every page again.
  void Announce() const;

 private:
  struct Frame {
    Page bytes;
    Version version;
    std::vector<Range> known;  // within the page; if there are any, the other bytes are not known
    bool poisoned = false;
  };
  struct alignas(kCacheLineBytes) Shard {
    std::mutex mutex;
    absl::flat_hash_map<uint64_t, std::unique_ptr<Frame>> frames;
    uint64_t last_stamp = 0;
  };

  [[nodiscard]] Shard& ShardOf(uint64_t page) const {
    return shards_[page / kPageBytes % shards_.size()];
  }
  [[nodiscard]] std::atomic<uint32_t>& TallyOf(uint64_t page) const {
    return tallies_[page / kPageBytes & (tallies_.size() - 1)];
  }
  [[nodiscard]] bool MayBeHeld(uint64_t page) const {
    return TallyOf(page).load(std::memory_order_acquire) != 0;
  }
  [[nodiscard]] bool ReadPart(PagePart part, std::byte* out) const;
  [[nodiscard]] bool ReadBelow(uint64_t page, Page& out) const;
  [[nodiscard]] std::unique_lock<std::mutex> LockToLoad(uint64_t page) const;

  // These need the page's lock.
  [[nodiscard]] Frame* Find(uint64_t page) const;
  Frame& Add(uint64_t page, std::unique_ptr<Frame> frame);
  Frame& FindOrAdd(uint64_t page);
  // Null unless all of the page is known.
  Frame* Load(uint64_t page);
  [[nodiscard]] bool Complete(uint64_t page, Frame& frame) const;
  void Changed(uint64_t page, Frame& frame) const;
  void Tell(uint64_t page, const Frame& frame) const;

  const Readable& below_;
  Listener* const listener_;
  mutable std::array<Shard, 64> shards_;
  // Counts the held pages by the low bits of their numbers, so that most reads take no lock.
  mutable std::vector<std::atomic<uint32_t>> tallies_;
  std::atomic<uint64_t> count_ = 0;
};

}  // namespace pangolin
