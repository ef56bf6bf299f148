// What the rest of the daemon tells the log and the metrics.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/strings/string_view.h>
#include <pangolin/health.h>

#include "server/daemon/monitor/log_queue.h"
#include "server/daemon/monitor/request_stats.h"

namespace pangolin::server {

enum class Refusal { kToken, kRole, kConnections, kStreams, kBytes, kStalled, kWaitingWrites };
inline constexpr std::array kRefusalNames = {
    "token", "role", "connections", "streams", "bytes_in_flight", "stalled", "waiting_writes"};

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
  // How long the oldest write has waited. Logs when a stall begins and ends. Call it often, from
  // one thread.
  void RecordWriteWait(RequestClock::duration waited);
  [[nodiscard]] RequestClock::duration write_wait() const { return write_wait_; }
  [[nodiscard]] bool writes_stalled() const { return write_wait() > std::chrono::seconds(1); }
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
  std::atomic<RequestClock::duration> write_wait_{};
  std::optional<RequestClock::time_point> stalled_since_;

  // Each has its own allowance, so that a flood of one kind never hides a loss.
  LogQueue repairs_{"faults, all repaired,", 200, std::chrono::milliseconds(100)};
  LogQueue losses_{"faults beyond repair", 200, std::chrono::milliseconds(100)};
  LogQueue refusals_{"refusals", 20, std::chrono::seconds(1)};
  LogQueue clock_steps_{"steps of the clock", 20, std::chrono::seconds(1)};
  LogQueue stalls_{"lines about stalled writes", 20, std::chrono::seconds(1)};
  LogQueue library_{"messages from gRPC", 20, std::chrono::seconds(1)};
};

}  // namespace pangolin::server
