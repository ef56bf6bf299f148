// The chunk table in DRAM.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "engine/format/chunk_entry.h"

namespace pangolin {

// Holds only what is committed. Set needs the chunk's column lock; Get needs none.
class ChunkMap {
 public:
  // Makes every chunk free and clean.
  void Reset(ChunkIndex count) {
    entries_ = std::vector<std::atomic<uint64_t>>(count);
    dirty_ = std::vector<std::atomic<bool>>(DivideUp(count, kDirtyGroup));
    allocated_bytes_ = 0;
  }

  [[nodiscard]] ChunkEntry Get(ChunkIndex chunk) const {
    return ChunkEntry(entries_[chunk].load(std::memory_order_acquire));
  }

  void Set(ChunkIndex chunk, ChunkEntry entry) {
    allocated_bytes_.fetch_add(entry.allocated_bytes() - Get(chunk).allocated_bytes(),
                               std::memory_order_relaxed);
    entries_[chunk].store(entry.packed(), std::memory_order_release);
    MarkDirty(chunk);
  }

  // Dirty entries, and their neighbours, are written to the table at the next checkpoint.
  void MarkDirty(ChunkIndex chunk) {
    std::atomic<bool>& dirty = dirty_[chunk / kDirtyGroup];
    if (!dirty.load(std::memory_order_relaxed)) dirty.store(true, std::memory_order_relaxed);
  }
  [[nodiscard]] bool AnyDirty(ChunkIndex first, uint32_t count) const {
    for (uint64_t group = first / kDirtyGroup; group * kDirtyGroup < first + count; ++group) {
      if (dirty_[group].load(std::memory_order_relaxed)) return true;
    }
    return false;
  }
  void MarkAllClean() {
    for (std::atomic<bool>& dirty : dirty_) dirty.store(false, std::memory_order_relaxed);
  }

  [[nodiscard]] uint64_t allocated_bytes() const {
    return allocated_bytes_.load(std::memory_order_relaxed);
  }

 private:
  static constexpr uint64_t kDirtyGroup = kEntriesPerTablePage;

  std::vector<std::atomic<uint64_t>> entries_;
  std::vector<std::atomic<bool>> dirty_;
  alignas(kCacheLineBytes) std::atomic<uint64_t> allocated_bytes_{0};
};

}  // namespace pangolin
