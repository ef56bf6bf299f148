// What an open store owns.
#pragma once

#include <memory>
#include <optional>
#include <span>

#include <pangolin/store.h>

#include "engine/kv/background.h"
#include "engine/kv/commit/parallel_writers.h"
#include "engine/kv/commit/serial_writer.h"

namespace pangolin {

// It only puts the parts together, lowest first. Each keeps its own state.
class Store::Impl {
 public:
  Impl(std::unique_ptr<Pool> own_pool, const StoreOptions& options)
      : pool(std::move(own_pool)),
        committed(*pool, options),
        history(*pool, options.watch_buffer_bytes),
        coordinator(pool->anchor(kv::kVersionAnchor), history),
        mutator(serial, expiry, options.max_transaction_bytes),
        parallel_writers(committed, coordinator, options.max_transaction_bytes) {}

  std::unique_ptr<Pool> pool;
  kv::Committed committed;
  kv::History history;
  kv::Coordinator coordinator;
  kv::SerialWorkspace serial{committed, coordinator};
  kv::ExpiryIndex expiry{serial};
  kv::Mutator mutator;
  kv::Reaper reaper{serial, expiry, mutator};
  kv::SerialWriter serial_writer{serial, coordinator, expiry, mutator, reaper};
  kv::ParallelWriters parallel_writers;
  kv::Auditor auditor{serial, expiry};
  std::optional<kv::Background> background;
};

}  // namespace pangolin
