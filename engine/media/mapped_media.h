// What the back ends on a real mapping share: guarded access, and bad pages.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <set>
#include <span>
#include <vector>

#include "engine/base/status.h"
#include "engine/media/disk/direct_view.h"
#include "engine/media/fault_guard.h"
#include "engine/media/file/backing_file.h"
#include "engine/media/mapping.h"
#include "engine/media/media.h"

namespace pangolin {

class MappedMedia : public Media {
 public:
  // `file` must outlive the media.
  MappedMedia(BackingFile& file, std::unique_ptr<Mapping> mapping);

  [[nodiscard]] uint64_t size() const final { return size_.load(std::memory_order_acquire); }
  [[nodiscard]] Durability durability() const final { return mapping_->durability(); }

  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const override;
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override;
  [[nodiscard]] bool Write(uint64_t offset, Bytes bytes) final;
  [[nodiscard]] bool XorAtomically(uint64_t offset, Bytes delta) final;
  [[nodiscard]] bool XorVectors(uint64_t offset, Bytes delta) final;

  absl::StatusOr<uint64_t> Extend(Range added) final;
  absl::Status SyncSize() final { return file_.SyncSize(); }

  [[nodiscard]] absl::Status WhyBad(uint64_t page) const final;
  absl::Status ClearPage(uint64_t page) final;
  absl::StatusOr<std::vector<uint64_t>> ListBadPages() final { return file_.ListBadPages(); }
  std::vector<uint64_t> TakeSignalledPages() final;
  absl::StatusOr<uint64_t> UnsafeShutdownCount() final { return file_.UnsafeShutdownCount(); }
  absl::Status PoisonPage(uint64_t page) final;

  absl::StatusOr<const std::byte*> MapView(const LoadRepair& repair,
                                           const PageFilter& is_wanted) final;
  [[nodiscard]] const std::byte* view() const final;
  void Reveal(uint64_t page) final;

  void Prefetch(Range range) const final;
  void PrefetchAll(std::span<const Range> ranges) const final;
  void PrefetchToWrite(Range range) const final;

 protected:
  [[nodiscard]] const BackingFile& file() const { return file_; }

  // Where `range` is mapped.
  [[nodiscard]] std::byte* AddressOf(Range range) const {
    const uint64_t size_bytes = size();
    PGL_CHECK(range.offset <= size_bytes && range.length <= size_bytes - range.offset);
    return base() + range.offset;
  }

  // Calls touch(address, length, buffers...) on `range`, under Guarded and by its rules.
  template <typename Touch, typename... Buffers>
  [[nodiscard]] bool Access(Range range, Touch touch, Buffers... buffers) const {
    std::byte* address = AddressOf(range);
    if (range.length == 0 || Guarded(touch, address, range.length, buffers...)) return true;
    const std::unique_lock lock = LockIfSpared(range);
    return lock && Guarded(touch, alias_->base() + range.offset, range.length, buffers...);
  }

  // Calls use(view), if one is mapped.
  template <typename Use>
  void WithView(Use use) {
    const std::lock_guard lock(poison_mutex_);
    if (view_ != nullptr) use(*view_);
  }

  [[nodiscard]] bool IsInjected(Range pages) const {
    const std::lock_guard lock(poison_mutex_);
    return HasInjectedPoison(pages);
  }

  // Gives madvise the whole pages of `range`. It is a hint, so errors are dropped.
  void Advise(Range range, int advice) const;

 private:
  // Read it after size(), and it reaches that far.
  [[nodiscard]] std::byte* base() const { return base_.load(std::memory_order_acquire); }
  absl::Status FollowFile();

  // A DAX device can be protected only in units of 2 MiB, so injected poison makes good pages
  // fault too. If `range` may have faulted for that reason alone, returns a held lock, under which
  // it can be reached through alias_.
  [[nodiscard]] std::unique_lock<std::mutex> LockIfSpared(Range range) const;
  [[nodiscard]] bool HasInjectedPoison(Range pages) const;
  [[nodiscard]] Range MappingUnitOf(uint64_t page) const;

  BackingFile& file_;
  const std::unique_ptr<Mapping> mapping_;
  std::atomic<std::byte*> base_;
  std::atomic<uint64_t> size_;

  mutable std::mutex poison_mutex_;  // guards the mappings too
  std::set<uint64_t> injected_pages_;
  std::unique_ptr<Mapping> alias_;  // never protected; made by the first injection
  std::unique_ptr<DirectView> view_;
};

// Durable by cache-line flushes and a store fence.
std::unique_ptr<Media> MakePmemMedia(BackingFile& file, std::unique_ptr<Mapping> mapping);
// Durable by syncing to the file's device. It is not safe without MakeDiskMedia in front of it.
std::unique_ptr<Media> MakeCachedFile(BackingFile& file, std::unique_ptr<Mapping> mapping);

}  // namespace pangolin
