// Range locks over parity, a page of columns at a time.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "engine/base/bytes.h"
#include "engine/base/word_lock.h"

namespace pangolin {

// Columns that are this many pages apart share a lock.
inline constexpr uint64_t kColumnLockCount = 4096;

class ColumnSet {
 public:
  // `parity` is a range of a parity row. A column is shared only if nothing wants it exclusively.
  void Add(Range parity, bool shared = false) {
    for (uint64_t page = parity.offset / kPageBytes; page * kPageBytes < parity.end(); ++page) {
      const uint64_t index = page % kColumnLockCount;
      words_[index / 64].wanted |= uint64_t{1} << index % 64;
      if (!shared) words_[index / 64].exclusive |= uint64_t{1} << index % 64;
      words_in_use_ |= uint64_t{1} << index / 64;
    }
  }

  void Clear() {
    for (; words_in_use_ != 0; words_in_use_ &= words_in_use_ - 1) {
      words_[std::countr_zero(words_in_use_)] = {};
    }
  }

  // Calls visit(index, exclusive), in ascending order.
  template <typename Visit>
  void ForEach(Visit visit) const {
    for (uint64_t in_use = words_in_use_; in_use != 0; in_use &= in_use - 1) {
      const int word = std::countr_zero(in_use);
      for (uint64_t bits = words_[word].wanted; bits != 0; bits &= bits - 1) {
        const int bit = std::countr_zero(bits);
        visit(word * 64 + bit, (words_[word].exclusive >> bit & 1) != 0);
      }
    }
  }

 private:
  struct Word {
    uint64_t wanted = 0;
    uint64_t exclusive = 0;
  };

  uint64_t words_in_use_ = 0;
  std::array<Word, kColumnLockCount / 64> words_{};
};

// A column's lock guards its parity and every data byte in it. The lock of a chunk's first page
// also guards the chunk's entry. Only commits that patch parity atomically share a lock.
using ColumnLocks = std::array<WordLock, kColumnLockCount>;

// A thread holds one guard at a time, and a guard locks in order, so there is no deadlock.
class ColumnGuard {
 public:
  ColumnGuard(ColumnLocks& locks, const ColumnSet& columns) : locks_(locks), columns_(columns) {
    columns_.ForEach([&](int index, bool exclusive) {
      exclusive ? locks_[index].lock() : locks_[index].lock_shared();
    });
  }
  ColumnGuard(const ColumnGuard&) = delete;
  ColumnGuard& operator=(const ColumnGuard&) = delete;
  ~ColumnGuard() {
    columns_.ForEach([&](int index, bool exclusive) {
      exclusive ? locks_[index].unlock() : locks_[index].unlock_shared();
    });
  }

 private:
  ColumnLocks& locks_;
  const ColumnSet& columns_;
};

}  // namespace pangolin
