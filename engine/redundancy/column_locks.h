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
  // `parity` is a range of a parity row.
  void Add(Range parity) {
    for (uint64_t page = parity.offset / kPageBytes; page * kPageBytes < parity.end(); ++page) {
      const uint64_t index = page % kColumnLockCount;
      words_[index / 64] |= uint64_t{1} << index % 64;
      words_in_use_ |= uint64_t{1} << index / 64;
    }
  }

  void Clear() {
    for (; words_in_use_ != 0; words_in_use_ &= words_in_use_ - 1) {
      words_[std::countr_zero(words_in_use_)] = 0;
    }
  }

  // In ascending order.
  template <typename Visit>
  void ForEach(Visit visit) const {
    for (uint64_t in_use = words_in_use_; in_use != 0; in_use &= in_use - 1) {
      const int word = std::countr_zero(in_use);
      for (uint64_t bits = words_[word]; bits != 0; bits &= bits - 1) {
        visit(word * 64 + std::countr_zero(bits));
      }
    }
  }

 private:
  uint64_t words_in_use_ = 0;
  std::array<uint64_t, kColumnLockCount / 64> words_{};
};

// A column's lock guards its parity and every data byte in it. The lock of a chunk's first page
// also guards the chunk's entry.
using ColumnLocks = std::array<WordLock, kColumnLockCount>;

// A thread holds one guard at a time, and a guard locks in order, so there is no deadlock.
class ColumnGuard {
 public:
  ColumnGuard(ColumnLocks& locks, const ColumnSet& columns) : locks_(locks), columns_(columns) {
    columns_.ForEach([&](int index) { locks_[index].lock(); });
  }
  ColumnGuard(const ColumnGuard&) = delete;
  ColumnGuard& operator=(const ColumnGuard&) = delete;
  ~ColumnGuard() {
    columns_.ForEach([&](int index) { locks_[index].unlock(); });
  }

 private:
  ColumnLocks& locks_;
  const ColumnSet& columns_;
};

}  // namespace pangolin
