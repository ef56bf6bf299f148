#include "server/daemon/serve.h"

#include <pthread.h>

#include <algorithm>
#include <csignal>
#include <ctime>
#include <memory>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>
#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/common/describe.h"
#include "server/common/stores.h"
#include "server/daemon/cluster/cluster.h"
#include "server/daemon/metrics/metrics.h"
#include "server/daemon/metrics/metrics_server.h"
#include "server/daemon/monitor/log.h"
#include "server/daemon/net/listener.h"
#include "server/daemon/rpc_server.h"

namespace pangolin::server {
namespace {

using Listeners = std::vector<std::unique_ptr<Listener>>;

constexpr timespec kTickInterval{.tv_nsec = 100'000'000};

absl::StatusOr<std::unique_ptr<Store>> OpenOrCreate(const Options& options, Telemetry& telemetry) {
  PoolOptions pool = options.pool;
  pool.scrub_interval = absl::ToChronoMilliseconds(options.scrub_interval);
  pool.on_fault = [&telemetry](const FaultEvent& event) { telemetry.RecordFault(event); };
  pool.admit = [&options](const PoolPreview& found) {
    return options.format.CheckAgainst(found.format);
  };
  const StoreOptions store_options{
      .on_clock_step = [&telemetry](int64_t millis) { telemetry.RecordClockStep(millis); },
      .max_transaction_bytes = options.limits.max_bytes_in_flight,
      .cache_bytes = options.limits.cache_bytes,
      // A node's pool gets its history once it is known to be the right one.
      .history_bytes =
          options.cluster.is_on() ? std::nullopt : std::optional(options.history_bytes),
      .watch_buffer_bytes = options.limits.watch_buffer_bytes};
  absl::StatusOr<std::unique_ptr<Store>> store = OpenStore(options.pool_path, pool, store_options);
  if (!absl::IsNotFound(store.status())) return store;
  if (options.create_bytes == 0) {
    return absl::NotFoundError(
        absl::StrCat(store.status().message(), " (--create SIZE makes a new pool)"));
  }
  spdlog::info("creating {} with {}", options.pool_path, FormatBytes(options.create_bytes));
  return CreateStore(options.pool_path, options.create_bytes, options.format.Over({}), pool,
                     store_options);
}

void LogOpened(const Options& options, const Store& store) {
  const PoolStatus status = store.pool().GetStatus();
  spdlog::info("opened {} in {} us: {}, {} keys, {}", options.pool_path,
               status.recovery.duration_micros, FormatBytes(status.space.pool_bytes),
               store.key_count(), DescribeDurability(status.durability));
  if (status.recovery.transactions_replayed > 0) {
    spdlog::info("recovery replayed {} transactions", status.recovery.transactions_replayed);
  }
  if (const uint64_t bytes = store.watch_status().history_bytes; bytes > 0) {
    spdlog::info("keeping {} of history", FormatBytes(bytes));
  }
  if (status.durability == Durability::kEmulatedPmem) {
    spdlog::warn("durability is emulated: writes survive a process crash, but not a power cut");
  }
  if (!status.file_system_warning.empty()) spdlog::warn(status.file_system_warning);
  if (status.unreadable_pages > 0) spdlog::error(DescribeUnreadable(status.unreadable_pages));
  for (const std::string& weakness : DescribeWeakSettings(status)) {
    spdlog::warn("weaker than the default: {}", weakness);
  }
  if (options.allow_fault_injection) {
    spdlog::warn("fault injection is on: {} can damage the pool",
                 options.access.token_file.empty() ? "any client" : "an admin token");
  }
}

// A name is kept as it was given, since a certificate is likely to have that.
std::string Advertised(const Options& options, const Addresses& addresses,
                       const Listeners& listeners) {
  if (!options.cluster.advertise.empty()) return options.cluster.advertise;
  const size_t first = std::ranges::find_if_not(listeners, &Listener::is_unix) - listeners.begin();
  const Address& address = addresses.listen.at(first);
  return address.port != 0 ? address.text : listeners[first]->address();
}

ClusterFigures::Source FiguresOf(Cluster* cluster) {
  if (cluster == nullptr) return nullptr;
  return [cluster] { return cluster->GetFigures(); };
}

// It does nothing unless systemd started the daemon.
void TellSystemd(const std::string& news) { (void)sd_notify(0, news.c_str()); }

void Reload(Access& access, Telemetry& telemetry) {
  std::vector<std::string> warnings;
  const absl::Status status = access.Load(warnings);
  telemetry.reload_failed = !status.ok();
  if (!status.ok()) {
    spdlog::error("reload failed, so the old tokens and certificates stay: {}",
                  std::string(status.message()));
    return;
  }
  for (const std::string& warning : warnings) spdlog::warn(warning);
  spdlog::info("reloaded any tokens and certificates; other settings change only at a restart");
}

void ReportHealth(const PoolStatus& status) {
  const std::string health = DescribeHealth(status);
  WriteLog({.level = status.health == Health::kOk ? spdlog::level::info : spdlog::level::err,
            .message = absl::StrCat("pool health is now ", health),
            .fields = {{"event", "health"}, {"health", static_cast<uint64_t>(status.health)}}});
  TellSystemd(absl::StrCat("STATUS=pool health: ", health));
}

void RunUntilStopSignal(const sigset_t& signals, ServerState& state, Access& access,
                        RpcServer& server) {
  Health reported = Health::kOk;
  while (true) {
    server.Tick();
    if (state.cluster != nullptr) state.cluster->Tick();
    state.telemetry.FlushLog(/*last=*/false);
    const PoolStatus status = state.store.pool().GetStatus();
    if (std::exchange(reported, status.health) != status.health) ReportHealth(status);

    const int signal = sigtimedwait(&signals, nullptr, &kTickInterval);
    if (signal == SIGHUP) {
      Reload(access, state.telemetry);
    } else if (signal > 0) {
      return;
    }
  }
}

// Owns `metrics`, since scrapes must end before the store does.
absl::Status ServeStore(const sigset_t& signals, ServerState& state, Access& access,
                        const Listeners& listeners, std::unique_ptr<MetricsServer> metrics) {
  if (metrics != nullptr) {
    metrics->Serve(MakeMetrics(state, listeners, FiguresOf(state.cluster)));
    spdlog::info("metrics at http://{}/metrics", metrics->address());
  }
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<RpcServer> server, RpcServer::Start(state));
  const absl::Cleanup stop_listeners = [&] {
    for (const auto& listener : listeners) listener->Stop();
  };
  for (const auto& listener : listeners) PGL_RETURN_IF_ERROR(server->Serve(*listener));
  for (const auto& listener : listeners) {
    spdlog::info("listening on {} with {} workers{}{}", listener->address(), state.options.workers,
                 access.certificates() != nullptr && !listener->is_unix() ? ", TLS" : "",
                 access.tokens().table() != nullptr ? ", tokens" : "");
  }
  WaitForLog();  // whoever waits for the next may then look there for the port
  TellSystemd("READY=1\nSTATUS=pool health: ok");

  RunUntilStopSignal(signals, state, access, *server);

  TellSystemd("STOPPING=1");
  if (state.cluster != nullptr) state.cluster->Leave([&] { server->Tick(); });
  spdlog::info("stopping: calls in progress have {} to finish",
               absl::FormatDuration(state.options.limits.drain_timeout));
  return absl::OkStatus();
}

}  // namespace

// SIGBUS and SIGSEGV must stay out of the mask: the engine catches media errors through them, and a
// blocked one kills the process.
sigset_t BlockSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGHUP);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return signals;
}

absl::Status Serve(const sigset_t& signals, const Options& options, const Addresses& addresses,
                   Access& access, Telemetry& telemetry) noexcept {
  // The ports come first, so that a daemon that cannot serve leaves the pool alone.
  Listeners listeners;
  for (const Address& address : addresses.listen) {
    PGL_ASSIGN_OR_RETURN(listeners.emplace_back(), Listener::Bind(address));
  }
  PGL_RETURN_IF_ERROR(Listener::MakeRoomForConnections());
  std::unique_ptr<MetricsServer> metrics;
  if (addresses.metrics) {
    PGL_ASSIGN_OR_RETURN(metrics, MetricsServer::Bind(*addresses.metrics));
  }
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> store, OpenOrCreate(options, telemetry));
  LogOpened(options, *store);

  std::unique_ptr<Cluster> cluster;
  if (options.cluster.is_on()) {
    PGL_ASSIGN_OR_RETURN(cluster, Cluster::Start(*store, options, access, telemetry,
                                                 Advertised(options, addresses, listeners)));
  } else {
    WarnIfOfCluster(*store);
  }
  ServerState state{.store = *store,
                    .options = options,
                    .access = access,
                    .telemetry = telemetry,
                    .cluster = cluster.get()};
  PGL_RETURN_IF_ERROR(ServeStore(signals, state, access, listeners, std::move(metrics)));
  cluster.reset();
  return store->Close();
}

}  // namespace pangolin::server
