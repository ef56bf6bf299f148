// What a workload needs of a library, so that it is written once for both.
//
// A library is a class made from a PoolSpec, with Warm() and a nested class Tx. A thread makes one
// Tx and reuses it. Every failure throws.
//
//   Begin(), Commit()
//   Allocate(size, fill)         a new object, writable until Commit
//   Free(ref)
//   Read(ref)                    a whole object; stale once Write has been called on it
//   Read(ref, offset, length)    part of a large one
//   Write(ref, offset, length)   those bytes, writable until Commit
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

#include <pangolin/pool.h>

namespace pangolin::bench {

// As wide as libpmemobj's pointer under both libraries, which keeps objects at the paper's sizes.
struct Ref {
  uint64_t pool;
  uint64_t offset;

  explicit operator bool() const { return offset != 0; }
  bool operator==(const Ref& other) const { return offset == other.offset; }
};

struct Fresh {
  Ref ref;
  std::byte* bytes;
};

enum class Fill { kZeros, kByCaller };

// A library and its settings.
struct Setup {
  enum class Kind { kPangolin, kPmemobj, kPmemobjReplica };

  std::string name;
  Kind kind = Kind::kPangolin;
  PoolFormat format;
  PoolOptions options;
};

struct PoolSpec {
  std::string directory;
  Setup setup;
  uint64_t pool_bytes = 0;
  uint64_t object_bytes = 0;  // the size that most objects have
};

}  // namespace pangolin::bench
