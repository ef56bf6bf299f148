// Media in DRAM that knows which stores a power cut could still lose, for tests.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <span>
#include <vector>

#include "engine/media/media.h"
#include "engine/media/simulated/shared_image.h"
#include "engine/media/simulated/volatile_stores.h"

namespace pangolin {

// After a power cut each aligned 8-byte word holds any one of the values that it has had since it
// was last made durable. The one liberty taken is that other threads see a Stream at once. A size
// that has not been synced may come back as any from the last that was.
//
// The file model has a page cache, which does all that PageCache warns of. So a pool on it is safe
// from failed syncs and reads only behind MakeDiskMedia, as on a real file.
//
// All methods are thread-safe. An image shares its unchanged pages with the media it came from and
// is otherwise independent. It keeps the model and the bad pages, but not the observer or a failure
// of syncs. Only the image of a kill keeps the page cache.
class SimulatedMedia final : public Media, private PageCache {
 public:
  enum class Model {
    kPmem,  // a fence covers the cache lines that its own thread has flushed, as they were then
    kFile,  // flushes do nothing; a fence covers the sectors of its ranges, whoever wrote them
  };
  static constexpr uint64_t kSectorBytes = 512;

  // All zeros, and durably so.
  explicit SimulatedMedia(uint64_t size_bytes, Model model = Model::kPmem);

  // Called before each fence takes effect, on the fencing thread. None of this object's locks is
  // held, so it can take images. An empty function removes it.
  void SetObserver(std::function<void()> observer);

  // The medium after a power cut now. The seed alone picks what survives: no volatile store, all of
  // them, or a sparse or dense choice of words, lines, sectors or pages.
  [[nodiscard]] std::unique_ptr<SimulatedMedia> CrashImage(uint64_t seed) const;
  [[nodiscard]] std::unique_ptr<SimulatedMedia> CrashImage(const Survival& survival) const;
  // The medium after SIGKILL: every store is visible, and those that were volatile still are.
  [[nodiscard]] std::unique_ptr<SimulatedMedia> KillImage() const;
  // On such an image, makes durable what the dead threads had flushed and not yet fenced. On x86
  // the locked instructions of a process's exit do that.
  void FenceForTheDead();

  // Damage from outside: changes bytes silently and durably.
  void Scribble(uint64_t offset, Bytes bytes);
  // Lets this many more fences succeed. All later ones fail. On a file a failure leaves the dirty
  // pages clean, with any part of them written.
  void FailFencesAfter(uint64_t fences);
  // Only one fails, as on a real file.
  void FailOneFenceAfter(uint64_t fences);
  // The same for a write-back that the kernel began by itself. The next fence gets the error.
  void FailWriteBack(uint64_t seed);
  // Has the clean pages of `range` read from the device again, as when memory is short.
  void Reclaim(Range range);
  // The device fails reads of these pages until each is written, or HealReads. It loses nothing.
  // Unless they stay cached, their loads fault. Images keep the failure.
  void FailReads(Range range, bool stays_cached = false);
  void HealReads();
  // Changes a clean page on the device, beneath its cached copy. False if that would change
  // nothing.
  bool Rot(uint64_t page, const Page& contents);
  // Extend finds no room past this size. At first there is no limit.
  void SetCapacity(uint64_t size_bytes);
  // Whether ListBadPages lists poisoned pages or, as at first, is unavailable.
  void SetListsBadPages(bool lists);
  // Unavailable until it is set.
  void SetUnsafeShutdownCount(uint64_t count);

  // A hash of the durable bytes and the bad pages, for counting distinct crash states.
  [[nodiscard]] uint64_t Fingerprint() const;
  // Cache lines that hold a store that is not yet durable.
  [[nodiscard]] uint64_t volatile_lines() const;
  // The pages of those lines, in order.
  [[nodiscard]] std::vector<uint64_t> VolatilePages() const;
  [[nodiscard]] uint64_t bad_page_count() const;
  // Pages that the device does not give back, and those whose cached copy it may not have.
  [[nodiscard]] uint64_t unreadable_page_count() const;
  [[nodiscard]] uint64_t stale_page_count() const;
  [[nodiscard]] uint64_t fence_count() const;

  [[nodiscard]] uint64_t size() const override { return size_; }
  [[nodiscard]] Durability durability() const override;
  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const override;
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override;
  [[nodiscard]] bool Hold(Range range) override;
  [[nodiscard]] bool Write(uint64_t offset, Bytes bytes) override;
  [[nodiscard]] bool Stream(uint64_t offset, Bytes bytes) override;
  void Flush(std::span<const Range> ranges) override;
  absl::Status Fence(std::span<const Range> flushed) override;
  absl::Status FenceAll() override;
  absl::StatusOr<uint64_t> Extend(Range added) override;
  // Counts as a fence, for the observer and for failures, but makes no store durable.
  absl::Status SyncSize() override;
  [[nodiscard]] absl::Status WhyBad(uint64_t page) const override;
  [[nodiscard]] PageCache* page_cache() const override;
  // Leaves zeros, durably, as a new block does.
  absl::Status ClearPage(uint64_t page) override;
  absl::StatusOr<std::vector<uint64_t>> ListBadPages() override;
  absl::StatusOr<uint64_t> UnsafeShutdownCount() override;
  // The page stays bad in images, as real poison does.
  absl::Status PoisonPage(uint64_t page) override;

 private:
  struct PendingFlush {
    Range range;
    uint64_t moment = 0;
  };

  // Where the cache and the device are at odds. All are sets of pages.
  struct CacheState {
    std::set<uint64_t> stale;     // clean and cached, whatever the device holds
    std::set<uint64_t> detached;  // those of them that no write reaches the device from
    std::set<uint64_t> unreadable;
    std::optional<uint64_t> last_replaced;
    bool error_is_uncollected = false;
  };

  absl::Status WritePages(uint64_t offset, std::span<const Page> pages) override;
  absl::Status RewriteBlock(uint64_t page, const Page& contents) override;
  [[nodiscard]] bool ReadDevice(uint64_t offset, std::span<Page> out) const override;
  void Drop(std::span<const Range> ranges) override;

  void CheckBounds(Range range) const;
  [[nodiscard]] Survival ChooseSurvival(uint64_t seed) const;
  // These need mutex_.
  [[nodiscard]] bool Faults(uint64_t page) const;
  void FailWriteBackLocked(const Survival& survival);
  void ReclaimLocked(Range range);
  void MarkDirty(uint64_t page);
  absl::Status BeginSync(std::unique_lock<std::mutex>& lock);
  void Shorten(uint64_t size_bytes);
  [[nodiscard]] std::unique_ptr<SimulatedMedia> MakeImage(VolatileStores stores,
                                                          SharedImage visible) const;
  bool Store(uint64_t offset, Bytes bytes, uint64_t streamer);
  void Overwrite(uint64_t offset, Bytes bytes);
  void ErasePage(uint64_t page);

  std::atomic<uint64_t> size_;
  const Model model_;

  mutable std::mutex mutex_;
  // Mutable because a fork changes who owns the pages, though not their bytes.
  mutable SharedImage visible_;
  mutable VolatileStores stores_;
  uint64_t moment_ = 0;                                    // counts stores
  std::map<uint64_t, std::vector<PendingFlush>> flushes_;  // by thread
  uint64_t durable_size_;
  uint64_t capacity_bytes_ = UINT64_MAX;
  std::set<uint64_t> bad_pages_;
  CacheState cache_;
  bool lists_bad_pages_ = false;
  std::optional<uint64_t> unsafe_shutdown_count_;
  uint64_t fence_count_ = 0;
  std::optional<uint64_t> last_good_fence_;
  uint64_t lone_bad_fence_ = 0;
  std::shared_ptr<const std::function<void()>> observer_;
};

}  // namespace pangolin
