// What the rest of the daemon tells the log and the metrics.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/strings/string_view.h>
#include <pangolin/health.h>

#include "server/daemon/monitor/log_queue.h"
#include "server/daemon/monitor/request_stats.h"

namespace pangolin::server {

enum class Refusal { kToken, kRole, kConnections, kStreams, kBytes, kStalled };
inline constexpr std::array kRefusalNames = {"token",           "role",   "connections", "streams",
                                             "bytes_in_flight", "stalled"};

// Called only for a line that is written.
using ClientNamer = absl::FunctionRef<std::string()>;

// Safe to use from any thread.
class Telemetry {
 public:
  explicit Telemetry(unsigned workers) : requests(workers + 1) {}

  void RecordFault(const FaultEvent& event);
  // Counts it, and logs "refused WHAT: CAUSE (from CLIENT)".
  void Refuse(Refusal reason, absl::string_view what, absl::string_view cause, ClientNamer client);
  // Refuse, for a kUnauthenticated or kPermissionDenied.
  void RefuseCaller(Rpc rpc, const absl::Status& status, ClientNamer client);
  void RecordClockStep(int64_t step_millis);
  void RecordLibraryMessage(spdlog::level::level_enum level, absl::string_view message);
  // Writes the lines that those have queued. The `last` call holds nothing back.
  void FlushLog(bool last);

  // For threads other than the workers.
  RequestStats& shared_requests() { return requests.back(); }

  std::vector<RequestStats> requests;  // one for each worker, and the shared one
  std::array<std::atomic<uint64_t>, kRefusalNames.size()> refusals{};
  std::atomic<int64_t> last_backup_unix_seconds = 0;
  std::atomic<bool> reload_failed = false;

 private:
  // Each has its own allowance, so that a flood of one kind never hides a loss.
  LogQueue repairs_{"faults, all repaired,", 200, std::chrono::milliseconds(100)};
  LogQueue losses_{"faults beyond repair", 200, std::chrono::milliseconds(100)};
  LogQueue refusals_{"refusals", 20, std::chrono::seconds(1)};
  LogQueue clock_steps_{"steps of the clock", 20, std::chrono::seconds(1)};
  LogQueue library_{"messages from gRPC", 20, std::chrono::seconds(1)};
};

}  // namespace pangolin::server
