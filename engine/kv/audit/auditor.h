// Verifies the store as a whole, and rebuilds from the records what the index has lost or has
// wrong.
//
// A pass walks the index, and then the heap. The count of keys is kept outside both, so at the end
// it says whether every key has been found. If it has not, the ranges that were rebuilt stay in
// doubt. Each commit leaves a state from which a new pass can go on.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include "engine/kv/audit/doubt_keeper.h"
#include "engine/kv/audit/heap_check.h"

namespace pangolin::kv {

// Thread-safe. One audit runs at a time, beside all other work.
class Auditor {
 public:
  enum class Mode : uint8_t {
    kBackground,  // gives way to any other
    kScrub,
    kAcceptLoss,
  };

  struct Outcome {
    uint64_t repaired = 0;
    absl::Status obstacle;  // what kept it from seeing or mending all
    bool doubts_left = false;
  };

  Auditor(SerialWorkspace& space, ExpiryIndex& expiry);

  // Ends with a sweep. `go_on` is asked between slices, with no lock held; kCancelled if it says
  // no.
  absl::StatusOr<Outcome> Run(Mode mode, absl::FunctionRef<bool()> go_on);

  // Whether a request or the scrubber has met damage since the last pass began, or a rebuild is
  // unfinished.
  [[nodiscard]] bool IsUrgent() const;
  // Whether the pool has been scrubbed since then, or a sweep has been asked for.
  [[nodiscard]] bool IsDue() const;
  // No audit runs meanwhile. One in the background gives way.
  void Exclude(absl::FunctionRef<void()> work);

 private:
  absl::Status RunPasses(absl::FunctionRef<bool()> go_on, Outcome& outcome);
  absl::Status RunPass(AuditPass& pass);
  // These need the workspace's lock.
  [[nodiscard]] int64_t MissingKeys(AuditPass& pass) const;
  void RebuildAllIfKeysAreMissing(AuditPass& pass);
  absl::Status Conclude(AuditPass& pass, const Leftovers& leftovers);

  absl::Status LiftDoubts(absl::FunctionRef<bool()> go_on);

  SerialWorkspace& space_;
  ExpiryIndex& expiry_;
  DoubtKeeper keeper_{space_};
  absl::Status loaded_;
  std::mutex running_;
  std::atomic<int> waiting_{0};
  std::atomic<bool> unfinished_{false};
  std::atomic<bool> helpless_{false};  // it has run since the pool became read-only
  // As of the last pass.
  std::atomic<uint64_t> unrepairable_faults_{0};
  std::atomic<uint64_t> scrub_millis_{0};
  std::atomic<uint64_t> sweep_requests_{0};
};

}  // namespace pangolin::kv
