// What an open store owns.
#pragma once

#include <memory>
#include <optional>

#include <pangolin/store.h>

#include "engine/kv/background.h"
#include "engine/kv/commit/serial_writer.h"

namespace pangolin {

class Store::Impl {
 public:
  Impl(std::unique_ptr<Pool> own_pool, const StoreOptions& options)
      : pool(std::move(own_pool)),
        space(*pool, options),
        mutator(space, options.max_transaction_bytes) {}

  std::unique_ptr<Pool> pool;
  kv::Workspace space;
  kv::Mutator mutator;
  kv::Reaper reaper{space, mutator};
  kv::SerialWriter writer{space, mutator, reaper};
  kv::Auditor auditor{space};
  std::optional<kv::Background> background;
};

}  // namespace pangolin
