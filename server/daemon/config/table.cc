#include "server/daemon/config/table.h"

#include <algorithm>
#include <filesystem>
#include <limits>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "common/units.h"
#include "server/common/command_line.h"
#include "server/daemon/config/address.h"
#include "server/daemon/config/cluster_settings.h"
#include "server/daemon/config/threads.h"

namespace pangolin::server {
namespace {

constexpr unsigned kMaxDefaultWorkers = 8;
constexpr unsigned kMaxWorkers = 256;
constexpr uint32_t kMaxCount = 1'000'000;
constexpr uint64_t kMebibyte = uint64_t{1} << 20;
constexpr uint64_t kLeastBytesInFlight = 16 * kMebibyte;
constexpr uint64_t kMostBytes = uint64_t{1} << 40;

void AddDuration(CLI::App& app, const std::string& flag, absl::Duration& target,
                 absl::Duration least, const std::string& help) {
  const auto normalize = [least](std::string& text) {
    const absl::StatusOr<absl::Duration> duration = ParseDuration(text);
    if (!duration.ok()) return std::string(duration.status().message());
    if (*duration < least) return absl::StrCat("the least is ", absl::FormatDuration(least));
    // Rounded up, so that a tiny interval does not turn into "off".
    text = absl::FormatDuration(absl::Ceil(*duration, absl::Milliseconds(1)));
    return std::string();
  };
  app.add_option_function<std::string>(
         flag, [&target](const std::string& text) { target = *ParseDuration(text); }, help)
      ->transform(CLI::Validator(normalize, ""))
      ->default_str(absl::FormatDuration(target))
      ->type_name("DURATION");
}

void AddWord(CLI::App& app, const std::string& flag, std::string& target,
             const std::vector<std::string>& words, const std::string& help) {
  const auto normalize = [words](std::string& text) {
    const std::string lower = absl::AsciiStrToLower(text == "warn" ? "warning" : text);
    if (std::ranges::find(words, lower) == words.end()) {
      return absl::StrCat("'", text, "' is not one of ", absl::StrJoin(words, ", "));
    }
    text = lower;
    return std::string();
  };
  app.add_option(flag, target, help)
      ->transform(CLI::Validator(normalize, ""))
      ->capture_default_str()
      ->type_name(absl::StrJoin(words, "|"));
}

void AddSize(CLI::App& app, const std::string& flag, uint64_t& target, uint64_t least,
             const std::string& help) {
  const auto normalize = [least](std::string& text) {
    const absl::StatusOr<uint64_t> bytes = ParseBytes(text);
    if (!bytes.ok()) return std::string(bytes.status().message());
    if (*bytes < least || *bytes > kMostBytes) {
      return absl::StrCat(text, " is not from ", FormatBytes(least), " to ",
                          FormatBytes(kMostBytes));
    }
    text = absl::StrCat(*bytes);
    return std::string();
  };
  app.add_option(flag, target, help)
      ->transform(CLI::Validator(normalize, ""))
      ->capture_default_str()
      ->type_name(kSizeType);
}

std::string CheckMetricsAddress(const std::string& text) {
  if (text.empty()) return {};
  const absl::StatusOr<Address> address = ParseAddress(text);
  if (address.ok() && address->unix_path.empty()) return {};
  return absl::StrCat("'", text, "' is not HOST:PORT, such as 127.0.0.1:7380");
}

void DefinePool(CLI::App& app, Options& options) {
  AddPath(app, "--pool", options.pool_path, "The pool: a file or a DAX device; required");
  AddPoolSizeOption(app, "--create", options.create_bytes,
                    "Make the pool at this size, such as 128MiB, if it does not exist");
  AddSize(app, "--history", options.history_bytes, 0,
          "Keep so much of the latest changes in the pool, for watches that resume; 0 keeps none, "
          "or with --etcd a third of the pool, up to 128 MiB");
  AddDuration(app, "--scrub-interval", options.scrub_interval, absl::ZeroDuration(),
              "Spread each background scrub over this time; 0 turns that off");
  app.add_option("--scrub-every-transactions", options.pool.scrub_every_transactions,
                 "Start a full-speed scrub after every N transactions; 0 means never")
      ->capture_default_str()
      ->check(CLI::Range(int64_t{0}, std::numeric_limits<int64_t>::max()).description(""))
      ->type_name("N");
  AddOpenFlags(app, options.pool);
  app.add_flag("--allow-fault-injection", options.allow_fault_injection,
               "Let clients really damage the pool, for drills and tests");
  AddFormatFlags(
      app, options.format,
      "Settings of a new pool (by default full, crc32c and 100), which an old one must match");
}

void DefineAccess(CLI::App& app, Options& options) {
  app.add_option("--listen", options.listen,
                 "HOST:PORT or unix:PATH; port 0 picks a free one. May be given several times")
      ->allow_extra_args(false)
      ->default_str(options.listen.front())
      ->check([](const std::string& address) {
        return std::string(ParseAddress(address).status().message());
      })
      ->type_name(kAddressType);
  AccessOptions& access = options.access;
  AddPath(app, "--tls-cert", access.tls_cert, "Serve TCP with TLS: the certificate chain, in PEM");
  AddPath(app, "--tls-key", access.tls_key, "Its private key, in PEM, with no passphrase");
  AddPath(app, "--tls-client-ca", access.tls_client_ca,
          "Require of each TCP client a certificate from one of these authorities");
  AddPath(app, "--token-file", access.token_file,
          "Require a token on every call. Each line is read, write or admin, and a token");
  app.add_flag("--insecure", access.insecure,
               "Allow traffic beyond loopback without TLS and authentication");
}

// The pool and the stacks count against a limit on addresses, though they take no memory.
uint64_t MemoryToShare(const Options& options) {
  constexpr uint64_t kCodeAndArenasBytes = 128 * kMebibyte;
  const ProcessLimits& process = options.process;
  std::error_code missing;
  const uint64_t file_bytes = std::filesystem::file_size(options.pool_path, missing);
  const uint64_t mapped_bytes = (missing ? options.create_bytes : file_bytes) +
                                kCodeAndArenasBytes + ThreadsNeeded(options) * process.stack_bytes;
  return std::min(process.memory_bytes,
                  process.address_bytes - std::min(process.address_bytes, mapped_bytes));
}

void DefineLimits(CLI::App& app, Options& options) {
  options.process = ProcessLimits::Read();
  options.workers = std::min<uint64_t>(options.process.cpus, kMaxDefaultWorkers);
  app.add_option("--workers", options.workers, "Threads that serve requests")
      ->capture_default_str()
      ->check(CLI::Range(1U, kMaxWorkers).description(""))
      ->type_name("N");
  Limits& limits = options.limits;
  AddCountOption(app, "--max-connections", limits.max_connections, kMaxCount,
                 "Open connections on each address");
  AddCountOption(app, "--max-streams", limits.max_streams, kMaxCount,
                 "Open streams, counts and range deletes, of all clients together");
  AddSize(app, "--max-bytes-in-flight", limits.max_bytes_in_flight, kLeastBytesInFlight,
          "Memory for arriving requests; as much for unsent responses, and for a commit");
  AddSize(app, "--cache", limits.cache_bytes, 0,
          "Memory that leads from keys straight to their records; 0 turns that off");
  AddDuration(app, "--stall-timeout", limits.stall_timeout, absl::Seconds(1),
              "How long a client that does not read may hold a backup, or memory that others need");
  AddDuration(app, "--drain-timeout", limits.drain_timeout, absl::ZeroDuration(),
              "How long calls in progress get to finish after SIGTERM");
}

void DefineMonitoring(CLI::App& app, Options& options) {
  app.add_option("--metrics-listen", options.metrics_listen,
                 "Serve Prometheus metrics at http://HOST:PORT/metrics")
      ->check(CheckMetricsAddress)
      ->type_name("HOST:PORT");
  AddWord(app, "--log-format", options.log_format, {"text", "json"},
          "How lines on standard error are written");
  AddWord(app, "--log-level", options.log_level, {"debug", "info", "warning", "error"},
          "The least that is logged");
}

}  // namespace

// An empty path is an error, so that an unset shell variable cannot turn TLS or tokens off.
void AddPath(CLI::App& app, const std::string& flag, std::string& path, const std::string& help) {
  app.add_option(flag, path, help)
      ->check([](const std::string& text) { return text.empty() ? "the path is empty" : ""; })
      ->type_name(kPathType);
}

void DefineSettings(CLI::App& app, Options& options) {
  app.option_defaults()->group("Pool");
  DefinePool(app, options);
  app.option_defaults()->group("Access");
  DefineAccess(app, options);
  app.option_defaults()->group("Cluster");
  DefineCluster(app, options);
  app.option_defaults()->group("Limits");
  DefineLimits(app, options);
  app.option_defaults()->group("Monitoring");
  DefineMonitoring(app, options);
  app.option_defaults()->group("Options");
}

// What the pool's changed pages leave is six shares. Three are for the bytes in flight, which count
// that often, and half a share each for connections, streams and the cache. The rest is for the
// workers' commits, large requests and the latest changes.
void FitToMemory(CLI::App& app, Options& options) {
  constexpr uint64_t kConnectionBytes = uint64_t{32} << 10;
  constexpr uint64_t kStreamBytes = uint64_t{8} << 10;
  constexpr uint64_t kLargeRequestBytes = 160 * kMebibyte;
  const uint64_t memory_bytes = MemoryToShare(options);
  options.pool.memory_bytes = std::max<uint64_t>(memory_bytes, 1);
  // At least twice the engine's bound, which one large transaction can reach.
  const uint64_t for_changes = std::clamp(memory_bytes / 4, 256 * kMebibyte, 512 * kMebibyte);
  const uint64_t left = memory_bytes - std::min(memory_bytes, for_changes);
  const uint64_t share = std::max(left / 6 / kMebibyte * kMebibyte, kLeastBytesInFlight);
  const auto lower = [&](const char* flag, auto& bound, uint64_t most) {
    CLI::Option& option = *app.get_option(flag);
    if (option.count() > 0) return;
    bound = std::min<uint64_t>(bound, most);
    option.default_str(absl::StrCat(bound));
  };
  Limits& limits = options.limits;
  lower("--max-bytes-in-flight", limits.max_bytes_in_flight, share);
  lower("--max-connections", limits.max_connections, share / 2 / kConnectionBytes);
  lower("--max-streams", limits.max_streams, share / 2 / kStreamBytes);
  lower("--cache", limits.cache_bytes, share / 2);
  limits.watch_buffer_bytes = std::min(limits.watch_buffer_bytes, share / 16);
  const uint64_t rest = share + share / 2;
  const uint64_t for_large = rest - std::min(rest, options.workers * kMebibyte);
  limits.max_large_requests =
      std::clamp<uint64_t>(for_large / kLargeRequestBytes, 1, limits.max_large_requests);
}

absl::Status CheckCombination(const Options& options) {
  const AccessOptions& access = options.access;
  if (options.pool_path.empty()) {
    return absl::InvalidArgumentError(
        "--pool is required: give it as a flag, as PANGOLIN_POOL, or as pool in a --config file");
  }
  if (access.tls_cert.empty() != access.tls_key.empty()) {
    return absl::InvalidArgumentError("--tls-cert and --tls-key need each other");
  }
  if (!access.tls_client_ca.empty() && access.tls_cert.empty()) {
    return absl::InvalidArgumentError("--tls-client-ca needs --tls-cert and --tls-key");
  }
  return CheckCluster(options);
}

}  // namespace pangolin::server
