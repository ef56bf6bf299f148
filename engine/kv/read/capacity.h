// How much still fits into a store, and how large a pool some records need. Both err towards
// safety.
#pragma once

#include <cstdint>
#include <string_view>

#include <pangolin/health.h>

#include "engine/kv/read/committed.h"

namespace pangolin::kv {

// See Store::LargestValueBytes.
uint64_t LargestValueBytes(Committed& store);

class Footprint {
 public:
  void Add(std::string_view key, std::string_view value);
  // The size of a new pool that takes them all, in any order.
  [[nodiscard]] uint64_t PoolBytes(const PoolFormat& format) const;

 private:
  uint64_t data_bytes_ = 0;
};

}  // namespace pangolin::kv
