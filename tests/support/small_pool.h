// Pools far smaller than an operator may make, on simulated media.
#pragma once

#include <cstdint>
#include <memory>

#include <pangolin/store.h>

#include "engine/media/simulated/simulated_media.h"
#include "engine/pool/pool_impl.h"
#include "engine/pool/superblock.h"
#include "tests/support/raw_pool.h"
#include "tests/support/testing.h"

namespace pangolin::test {

inline PoolLayout SmallLayout(std::vector<uint32_t> zone_chunks, uint32_t rows, uint64_t seed = 1) {
  uint64_t pool_bytes = 0;
  for (const uint32_t chunks : zone_chunks) pool_bytes += chunks * kChunkBytes;
  return {pool_bytes, std::move(zone_chunks), rows, kMinLogBytes, seed | 1};
}

inline std::unique_ptr<SimulatedMedia> NewMedia(
    const PoolLayout& layout, SimulatedMedia::Model model = SimulatedMedia::Model::kPmem) {
  auto media = std::make_unique<SimulatedMedia>(layout.pool_bytes, model);
  const absl::Status status = FormatPool(*media, layout, true);
  if (!status.ok()) throw std::runtime_error(status.ToString());
  return media;
}

inline std::unique_ptr<Pool> OpenPool(Media& media, const PoolOptions& options = {}) {
  return Must(Pool::Impl::Open(media, options));
}

// With no background thread, so that a seed decides all that happens.
inline std::unique_ptr<Store> OpenStore(Media& media, std::function<uint64_t()> clock = nullptr) {
  return Must(
      Store::Open(OpenPool(media), {.clock = std::move(clock), .reap_in_background = false}));
}

inline Engine& EngineOf(Pool& pool) { return *pool.impl().engine; }

// The independent checks, for an open pool that no thread is using.
inline absl::StatusOr<RawPool> CheckNow(Pool& pool) {
  const absl::Status status = EngineOf(pool).journal.Checkpoint();
  if (!status.ok()) return status;
  return CheckPool(EngineOf(pool).volume.media);
}

inline absl::StatusOr<RawStore> CheckNow(Store& store) {
  const absl::Status status = EngineOf(store.pool()).journal.Checkpoint();
  if (!status.ok()) return status;
  return CheckStore(EngineOf(store.pool()).volume.media);
}

inline ScrubProgress ScrubAll(Store& store) {
  return Must(store.Scrub([](const ScrubProgress&) { return true; }));
}

inline ScrubProgress ScrubAll(Pool& pool) {
  return Must(pool.Scrub([](const ScrubProgress&) { return true; }));
}

}  // namespace pangolin::test
