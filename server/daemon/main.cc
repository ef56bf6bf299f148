// pangolind: serves one pool over gRPC.

#include <malloc.h>

#include <iostream>
#include <string>
#include <variant>
#include <vector>

#include <absl/strings/str_cat.h>
#include <spdlog/spdlog.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/common/program.h"
#include "server/daemon/config/layers.h"
#include "server/daemon/config/threads.h"
#include "server/daemon/monitor/last_words.h"
#include "server/daemon/monitor/library_log.h"
#include "server/daemon/monitor/log.h"
#include "server/daemon/serve.h"

namespace pangolin::server {
namespace {

// The largest message must fit, beside the share that is kept for small ones.
constexpr uint64_t kBytesInFlightForAnyMessage = uint64_t{128} << 20;

// All that can be checked without taking a port or the pool, which a running daemon may hold.
absl::StatusOr<Addresses> Prepare(const Config& config, Access& access,
                                  std::vector<std::string>& warnings) {
  const Options& options = config.options;
  if (options.limits.max_bytes_in_flight < kBytesInFlightForAnyMessage) {
    warnings.push_back(absl::StrCat("--max-bytes-in-flight is only ",
                                    FormatBytes(options.limits.max_bytes_in_flight),
                                    ", so the largest values and transactions will be refused"));
  }
  Addresses addresses;
  for (const std::string& text : options.listen) {
    PGL_ASSIGN_OR_RETURN(const Address address, ResolveAddress(text));
    PGL_RETURN_IF_ERROR(access.CheckListen(address, warnings));
    addresses.listen.push_back(address);
  }
  for (const std::string& text : options.cluster.EtcdAddresses()) {
    PGL_RETURN_IF_ERROR(access.CheckEtcd(text, warnings));
  }
  std::vector<Address> all = addresses.listen;
  if (!options.metrics_listen.empty()) {
    PGL_ASSIGN_OR_RETURN(addresses.metrics, ResolveAddress(options.metrics_listen));
    PGL_RETURN_IF_ERROR(access.CheckMetricsListen(*addresses.metrics, warnings));
    PGL_RETURN_IF_ERROR(KeepOnlyIpv4(*addresses.metrics));
    all.push_back(*addresses.metrics);
  }
  PGL_RETURN_IF_ERROR(CheckNoOverlap(all));
  // A start learns this from its own bind, and fails in a way that systemd tries again.
  if (config.check_only) {
    for (const Address& address : all) PGL_RETURN_IF_ERROR(CheckBindable(address, warnings));
  }
  PGL_RETURN_IF_ERROR(access.Load(warnings));
  return addresses;
}

// Each arena of malloc keeps megabytes at its end that nothing gives back, and takes 64 MiB of
// addresses. By default there are eight a core, and the threads of calls come to fill them all.
void LimitArenas(const Options& options) {
  const bool few_addresses = options.process.address_bytes != ProcessLimits::kNone;
  // NOLINTBEGIN(concurrency-mt-unsafe): there is only one thread yet
  mallopt(M_ARENA_MAX, 2 + static_cast<int>(few_addresses ? 0 : options.workers));
  // Left to itself, malloc soon serves large values from the arenas too, and each keeps its peak.
  constexpr int kOwnMappingBytes = 4 << 20;
  mallopt(M_MMAP_THRESHOLD, kOwnMappingBytes);
  mallopt(M_TRIM_THRESHOLD, 2 * kOwnMappingBytes);
  // NOLINTEND(concurrency-mt-unsafe)
}

ExitStatus Main(int argc, char** argv) {
  const std::variant<Config, ExitStatus> loaded = LoadConfig(argc, argv);
  if (const auto* exit_status = std::get_if<ExitStatus>(&loaded)) return *exit_status;
  const auto& config = std::get<Config>(loaded);
  const Options& options = config.options;
  if (config.check_only) std::cout << config.report << std::flush;

  Access access(options.access, options.cluster.is_on());
  std::vector<std::string> warnings;
  const absl::StatusOr<Addresses> addresses = Prepare(config, access, warnings);
  if (!addresses.ok()) return ReportBadConfig(addresses.status());
  if (config.check_only) {
    for (const std::string& warning : warnings) std::cerr << "warning: " << warning << '\n';
    return std::cout ? ExitStatus::kFine : ExitStatus::kFailure;
  }

  LimitArenas(options);
  const sigset_t signals = BlockSignals();
  if (const absl::Status threads = CheckThreads(options); !threads.ok()) {
    return ReportBadConfig(threads);
  }
  StartLog(options.log_format, options.log_level);
  ExplainSuddenEnds();
  for (const std::string& warning : warnings) spdlog::warn(warning);
  Telemetry& telemetry = *new Telemetry(options.workers);
  CaptureLibraryLogs(telemetry);
  const absl::Status status = Serve(signals, options, *addresses, access, telemetry);
  telemetry.FlushLog(/*last=*/true);
  if (status.ok()) {
    spdlog::info("stopped");
  } else {
    spdlog::error(std::string(status.message()));
  }
  WaitForLog();
  return ExitStatusOf(status);
}

}  // namespace
}  // namespace pangolin::server

int main(int argc, char** argv) {
  return pangolin::server::RunProgram("pangolind",
                                      [&] { return pangolin::server::Main(argc, argv); });
}
