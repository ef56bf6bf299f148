// The steps of recovery that work with the records that it has found.
#pragma once

#include <optional>
#include <vector>

#include <absl/status/status.h>

#include "engine/log/log_scan.h"
#include "engine/tx/engine.h"

namespace pangolin {

template <typename Visit>
void ForEachEntry(const std::vector<FoundRecord>& records, Visit visit) {
  for (const FoundRecord& record : records) {
    for (Bytes rest = record.entries(); !rest.empty();) visit(TakeEntry(rest));
  }
}

// Makes both copies of each record durable, as far as they can be. It fails only if a sync does.
absl::Status Remirror(Engine& engine, LogContents& log);

// What fails in these has made the pool read-only.
void Replay(Engine& engine, const std::vector<FoundRecord>& records);
// The paper's way, for a pool whose log holds no parity. It trusts the other rows, and so loses
// what is damaged in them: this is the write hole that full protection closes.
void RecomputeParity(Volume& volume, const std::vector<FoundRecord>& records);

// After a replay, lets commits begin. A log on loan may take seconds to checkpoint, so that is left
// to run beside them if it safely can be, and `may_put_off`.
absl::Status EndReplay(Engine& engine, const Journal::Pause& pause, const LogContents& log,
                       bool may_put_off);

}  // namespace pangolin
