// Turns a SIGBUS or SIGSEGV inside a pool's mapping into a return value.
//
// The handlers are installed when the first mapping is watched, and pass every other fault on to
// the handlers that they replaced. So install a crash reporter before opening a pool. Never block
// either signal, not even for sigwait: the kernel kills a process that faults with it blocked.
#pragma once

#include <atomic>
#include <csetjmp>
#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include <absl/base/dynamic_annotations.h>
#include <absl/status/statusor.h>

#include "engine/base/bytes.h"

namespace pangolin {

// Tells the handlers, for as long as it lives, that these addresses belong to a pool.
class FaultWatch {
 public:
  static constexpr size_t kMaxMappings = 1024;
  // Further machine checks are dropped until the next Take; scrubbing still finds their pages.
  static constexpr size_t kMaxSignalledPages = 32;

  // Given the offset of a fault outside Guarded; returns whether to try the access again.
  using Rescue = std::function<bool(uint64_t)>;

  // `rescue`, if there is one, must outlive the watch.
  static absl::StatusOr<std::unique_ptr<FaultWatch>> Start(Bytes mapping,
                                                           const Rescue* rescue = nullptr);

  explicit FaultWatch(size_t slot) : slot_(slot) {}
  FaultWatch(const FaultWatch&) = delete;
  FaultWatch& operator=(const FaultWatch&) = delete;
  ~FaultWatch();

  // Offsets of the pages that machine checks have named since the last call.
  [[nodiscard]] std::vector<uint64_t> TakeSignalledPages() const;

 private:
  size_t slot_;
};

// Where this thread resumes after a fault in a watched mapping; null outside Guarded.
[[gnu::tls_model("initial-exec")]] inline constinit thread_local sigjmp_buf* fault_landing =
    nullptr;

// Runs `access`, and returns false if it faulted in a watched mapping. A fault skips destructors,
// so `access` must own no object, take no lock and not call Guarded. This cannot be inlined, and
// a large capture stalls on its way through memory, so hot paths pass `arguments` instead.
template <typename Access, typename... Arguments>
[[nodiscard]] bool Guarded(Access access, Arguments... arguments) {
  // Readers may race with writers and then verify what they copied, so ThreadSanitizer is kept
  // from the pool's bytes. After a fault it has ended that by itself, on entering the handler.
  ABSL_ANNOTATE_IGNORE_READS_AND_WRITES_BEGIN();
  sigjmp_buf landing;
  // Saving the signal mask would cost a system call. The handler restores it instead.
  if (sigsetjmp(landing, 0) != 0) return false;
  fault_landing = &landing;
  std::atomic_signal_fence(std::memory_order_seq_cst);
  access(arguments...);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  fault_landing = nullptr;
  ABSL_ANNOTATE_IGNORE_READS_AND_WRITES_END();
  return true;
}

}  // namespace pangolin
