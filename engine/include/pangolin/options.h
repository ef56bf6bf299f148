// The choices with which a pool is opened and scrubbed.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <functional>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>
#include <pangolin/health.h>
#include <pangolin/object.h>

namespace pangolin {

// What a pool will be once it is open.
struct PoolPreview {
  PoolFormat format;
  std::array<uint64_t, kAnchors> anchors{};
  bool has_objects = false;
};

struct PoolOptions {
  // Recovers and repairs in DRAM only: the file is opened read-only and never changes.
  bool dry_run = false;
  // Opens a pool that has lost both copies of a committed log record. What the record wrote
  // may then be lost or show older values, so only an operator's explicit choice should set this.
  // It also gives up the pages that recovery needs and can neither read nor rebuild.
  bool accept_log_loss = false;
  // A background pass is spread over this time; zero turns paced scrubbing off.
  std::chrono::milliseconds scrub_interval{0};
  // Starts a full-speed pass after this many transactions; zero means never.
  uint64_t scrub_every_transactions = 0;
  // kOnModification together with scrub_every_transactions is the paper's "scrub" policy.
  Verification verification = Verification::kEveryAccess;
  // For kMlp and kMlpc: changes up to this size update parity by atomic XOR, under a shared lock.
  uint32_t atomic_xor_max_bytes = 32;
  // Fails a transaction with kAborted when it opens or frees an object that another one has.
#ifdef NDEBUG
  bool detect_conflicts = false;
#else
  bool detect_conflicts = true;
#endif
  // Called for each fault, on any thread, with locks held. It must not use the pool, nor take a
  // lock that is held around a load through a pointer from Get.
  std::function<void(const FaultEvent&)> on_fault;
  // Asked before an open changes anything. An error refuses the pool.
  std::function<absl::Status(const PoolPreview&)> admit;
  // What the process may use, page cache included; zero means all that the machine has. On a disk,
  // changes that wait for a checkpoint take up to an eighth of it, and 256 MiB at most.
  uint64_t memory_bytes = 0;
};

// Called as a pass goes on. Returning false cancels it.
using ScrubObserver = absl::FunctionRef<bool(const ScrubProgress&)>;

}  // namespace pangolin
