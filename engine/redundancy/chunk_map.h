// The chunk table in DRAM.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/format/chunk_entry.h"

namespace pangolin {

// Holds only what is committed. Set needs a lane and the chunk's column lock; Get needs none.
class ChunkMap {
 public:
  static constexpr uint64_t kDirtyGroup = kEntriesPerTablePage;

  // Room for the entries of `count` chunks, all free and clean.
  struct Table {
    explicit Table(uint64_t count) : entries(count), dirty(DivideUp(count, kDirtyGroup)) {}

    std::vector<std::atomic<uint64_t>> entries;
    std::vector<std::atomic<uint8_t>> dirty;
  };

  // Makes every chunk free and clean.
  void Reset(ChunkIndex count) {
    tables_.clear();
    dirty_groups_.clear();
    owed_groups_.clear();
    MoveTo(Table(count));
    allocated_bytes_ = 0;
  }

  // A table to move to, if this one cannot hold `count` chunks. Doubling bounds those left behind.
  [[nodiscard]] std::optional<Table> RoomFor(ChunkIndex count) const {
    const uint64_t room = tables_.back().entries.size();
    if (count <= room) return std::nullopt;
    return Table(std::max<uint64_t>(count, 2 * room));
  }

  // No commit may be running. Get may: the old table is kept, and what a Get finds there was true
  // at some moment of its call.
  void MoveTo(Table larger) {
    if (!tables_.empty()) {
      Copy(tables_.back().entries, larger.entries);
      Copy(tables_.back().dirty, larger.dirty);
    }
    Table& table = tables_.emplace_back(std::move(larger));
    dirty_ = table.dirty;
    entries_.store(table.entries.data(), std::memory_order_release);
  }

  [[nodiscard]] ChunkEntry Get(ChunkIndex chunk) const {
    return ChunkEntry(entries()[chunk].load(std::memory_order_acquire));
  }

  void Set(ChunkIndex chunk, ChunkEntry entry) {
    allocated_bytes_.fetch_add(entry.allocated_bytes() - Get(chunk).allocated_bytes(),
                               std::memory_order_relaxed);
    entries()[chunk].store(entry.packed(), std::memory_order_release);
    MarkDirty(chunk);
  }

  // Dirty entries, and their neighbours, are written to the table at the next checkpoint.
  void MarkDirty(ChunkIndex chunk) {
    std::atomic<uint8_t>& state = dirty_[chunk / kDirtyGroup];
    if ((state.load(std::memory_order_relaxed) & kDirty) != 0) return;
    const std::scoped_lock lock(marking_);
    if ((state.fetch_or(kDirty) & kDirty) == 0) dirty_groups_.push_back(chunk / kDirtyGroup);
  }
  // Whether the table may be behind for any of these.
  [[nodiscard]] bool AnyDirty(ChunkIndex first, uint32_t count) const {
    for (uint64_t group = first / kDirtyGroup; group * kDirtyGroup < first + count; ++group) {
      if (dirty_[group].load(std::memory_order_relaxed) != 0) return true;
    }
    return false;
  }

  // These two need all commits held up. The second gives the first chunk of each dirty group. Those
  // count as dirty until NoteWritten, and for longer if they are marked again.
  [[nodiscard]] size_t dirty_groups() const { return dirty_groups_.size(); }
  std::vector<ChunkIndex> TakeDirty() {
    std::vector<ChunkIndex> firsts;
    for (const uint32_t group : std::exchange(dirty_groups_, {})) {
      dirty_[group].store(kOwed, std::memory_order_relaxed);
      owed_groups_.push_back(group);
      firsts.push_back(group * kDirtyGroup);
    }
    return firsts;
  }
  void NoteWritten() {
    for (const uint32_t group : std::exchange(owed_groups_, {})) dirty_[group].fetch_and(kDirty);
  }

  [[nodiscard]] uint64_t allocated_bytes() const {
    return allocated_bytes_.load(std::memory_order_acquire);
  }

 private:
  static constexpr uint8_t kDirty = 1;
  static constexpr uint8_t kOwed = 2;  // by a checkpoint that is under way

  [[nodiscard]] std::atomic<uint64_t>* entries() const {
    return entries_.load(std::memory_order_acquire);
  }
  template <typename Atomics>
  static void Copy(const Atomics& from, Atomics& to) {
    for (size_t at = 0; at < from.size(); ++at) {
      to[at].store(from[at].load(std::memory_order_relaxed), std::memory_order_relaxed);
    }
  }

  // These two lead into the last of the tables.
  std::atomic<std::atomic<uint64_t>*> entries_{nullptr};
  std::span<std::atomic<uint8_t>> dirty_;
  std::vector<Table> tables_;
  std::mutex marking_;  // held to add to dirty_groups_
  std::vector<uint32_t> dirty_groups_;
  std::vector<uint32_t> owed_groups_;
  alignas(kCacheLineBytes) std::atomic<uint64_t> allocated_bytes_{0};
};

}  // namespace pangolin
