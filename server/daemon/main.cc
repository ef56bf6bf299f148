// pangolind: serves one pool over gRPC.

#include <pthread.h>

#include <algorithm>
#include <csignal>
#include <ctime>
#include <limits>
#include <memory>
#include <string>
#include <thread>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/time/time.h>
#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>

#include "engine/base/status.h"
#include "server/common/command_line.h"
#include "server/common/describe.h"
#include "server/common/settings.h"
#include "server/common/stores.h"
#include "server/daemon/fault_log.h"
#include "server/daemon/listener.h"
#include "server/daemon/rpc_server.h"

namespace pangolin::server {
namespace {

constexpr unsigned kMaxDefaultWorkers = 8;
constexpr unsigned kMaxWorkers = 256;
constexpr absl::Duration kMaxScrubInterval = absl::Hours(24 * 366);
constexpr timespec kLogInterval{.tv_nsec = 200'000'000};

struct Options {
  std::string pool_path;
  uint64_t create_bytes = 0;
  std::string listen = "127.0.0.1:7379";
  FormatFlags format;
  PoolOptions pool;
  RpcOptions rpc;
};

std::chrono::milliseconds ParseScrubInterval(const std::string& text) {
  absl::Duration interval;
  if (!absl::ParseDuration(text, &interval) || interval < absl::ZeroDuration() ||
      interval > kMaxScrubInterval) {
    throw CLI::ValidationError(
        "--scrub-interval",
        absl::StrCat("'", text, "' is not a duration up to a year, such as 90s, 30m, 24h or 0"));
  }
  // Rounded up, so that a tiny interval does not turn into "off".
  return absl::ToChronoMilliseconds(absl::Ceil(interval, absl::Milliseconds(1)));
}

void DefineFlags(CLI::App& app, Options& options) {
  app.add_option("--pool", options.pool_path, "The pool: a file or a DAX device")
      ->required()
      ->type_name("PATH");
  AddPoolSizeOption(app, "--create", options.create_bytes,
                    "Make the pool at this size, such as 128MiB, if it does not exist");
  app.add_option("--listen", options.listen, "HOST:PORT or unix:PATH; port 0 picks a free one")
      ->capture_default_str()
      ->check([](const std::string& address) {
        return std::string(Listener::CheckSyntax(address).message());
      })
      ->type_name("ADDRESS");
  options.rpc.workers = std::clamp(std::thread::hardware_concurrency(), 1U, kMaxDefaultWorkers);
  app.add_option("--workers", options.rpc.workers, "Threads that serve requests")
      ->capture_default_str()
      ->check(CLI::Range(1U, kMaxWorkers).description(""))
      ->type_name("N");
  app.add_option_function<std::string>(
         "--scrub-interval",
         [&](const std::string& text) { options.pool.scrub_interval = ParseScrubInterval(text); },
         "Spread each background scrub over this time; 0 turns that off")
      ->run_callback_for_default()
      ->default_val("24h")
      ->type_name("DURATION");
  app.add_option("--scrub-every-transactions", options.pool.scrub_every_transactions,
                 "Start a full-speed scrub after every N transactions; 0 means never")
      ->check(CLI::Range(int64_t{0}, std::numeric_limits<int64_t>::max()).description(""))
      ->type_name("N");
  AddOpenFlags(app, options.pool);
  AddFormatFlags(
      app, options.format,
      "Settings of a new pool (by default full, crc32c and 100), which an old one must match");
  app.add_flag("--allow-fault-injection", options.rpc.allow_fault_injection,
               "Let clients really damage the pool, for drills and tests");
  app.footer(
      "SIGTERM or SIGINT drains and stops.\n"
      "Exit status: 0 stopped cleanly, 1 failure, 2 usage, 6 too damaged to open.");
}

// Threads inherit the mask, so this comes before any is started. SIGBUS and SIGSEGV must stay out
// of it: the engine catches media errors through them, and a blocked one kills the process.
sigset_t BlockStopSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return signals;
}

absl::StatusOr<std::unique_ptr<Store>> OpenOrCreate(const Options& options) {
  absl::StatusOr<std::unique_ptr<Store>> store = OpenStore(options.pool_path, options.pool, {});
  if (store.ok()) {
    PGL_RETURN_IF_ERROR(
        options.format.CheckAgainst((*store)->pool().GetStatus().format, options.pool_path));
  }
  if (!absl::IsNotFound(store.status())) return store;
  if (options.create_bytes == 0) {
    return absl::NotFoundError(
        absl::StrCat(store.status().message(), " (--create SIZE makes a new pool)"));
  }
  spdlog::info("creating {} with {}", options.pool_path, DescribeBytes(options.create_bytes));
  return CreateStore(options.pool_path, options.create_bytes, options.format.Over({}), options.pool,
                     {});
}

void LogOpened(const Options& options, const Store& store, const Listener& listener) {
  const PoolStatus status = store.pool().GetStatus();
  spdlog::info("opened {} in {} us: {}, {} keys, {}", options.pool_path,
               status.recovery.duration_micros, DescribeBytes(status.space.pool_bytes),
               store.key_count(), DescribeDurability(status.durability));
  if (status.recovery.transactions_replayed > 0) {
    spdlog::info("recovery replayed {} transactions", status.recovery.transactions_replayed);
  }
  if (status.durability == Durability::kEmulatedPmem) {
    spdlog::warn("durability is emulated: writes survive a process crash, but not a power cut");
  }
  for (const std::string& weakness : DescribeWeakSettings(status)) {
    spdlog::warn("weaker than the default: {}", weakness);
  }
  if (options.rpc.allow_fault_injection) {
    spdlog::warn("fault injection is on: any client can damage the pool");
  }
  if (!listener.is_local()) {
    spdlog::warn("{} has no TLS or authentication: keep it off untrusted networks",
                 listener.address());
  }
}

void LogUntilStopSignal(const sigset_t& signals, const Pool& pool, FaultLog& faults) {
  Health logged = Health::kOk;
  do {
    faults.Flush();
    const PoolStatus status = pool.GetStatus();
    if (std::exchange(logged, status.health) != status.health) {
      spdlog::log(status.health == Health::kOk ? spdlog::level::info : spdlog::level::err,
                  "pool health is now {}", DescribeHealth(status));
    }
  } while (sigtimedwait(&signals, nullptr, &kLogInterval) < 0);
}

absl::Status Serve(Options options) {
  const sigset_t signals = BlockStopSignals();
  options.rpc.atomic_xor_max_bytes = options.pool.atomic_xor_max_bytes;
  FaultLog faults;
  options.pool.on_fault = [&faults](const FaultEvent& event) { faults.Record(event); };

  // The port comes first, so that a daemon that cannot serve leaves the pool alone.
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Listener> listener, Listener::Bind(options.listen));
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> store, OpenOrCreate(options));
  LogOpened(options, *store, *listener);
  PGL_ASSIGN_OR_RETURN(std::unique_ptr<RpcServer> server, RpcServer::Start(*store, options.rpc));
  PGL_RETURN_IF_ERROR(listener->Start([&server](int listener_fd, int connection_fd) {
    server->Adopt(listener_fd, connection_fd);
  }));
  spdlog::info("listening on {} with {} workers", listener->address(), options.rpc.workers);

  LogUntilStopSignal(signals, store->pool(), faults);

  spdlog::info("stopping: calls in progress have {} s to finish", kDrainDeadline.count());
  listener->Stop();
  server.reset();
  return store->Close();
}

ExitStatus Main(int argc, char** argv) {
  CLI::App app("Serves a self-healing key-value pool over gRPC.", "pangolind");
  Options options;
  DefineFlags(app, options);
  if (const auto exit_status = ParseCommandLine(app, argc, argv)) return *exit_status;

  spdlog::set_default_logger(spdlog::stderr_color_mt("pangolind"));
  spdlog::set_pattern("%Y-%m-%dT%H:%M:%S.%e%z %^%l%$ %v");
  const absl::Status status = Serve(options);
  if (status.ok()) {
    spdlog::info("stopped");
  } else {
    spdlog::error(std::string(status.message()));
  }
  return ExitStatusOf(status);
}

}  // namespace
}  // namespace pangolin::server

int main(int argc, char** argv) {
  return pangolin::server::RunProgram("pangolind",
                                      [&] { return pangolin::server::Main(argc, argv); });
}
