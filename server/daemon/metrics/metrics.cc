#include "server/daemon/metrics/metrics.h"

#include <algorithm>
#include <chrono>
#include <limits>
#include <string>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>
#include <prometheus/metric_family.h>

#include "server/common/settings.h"
#include "server/common/stores.h"

namespace pangolin::server {
namespace {

using prometheus::ClientMetric;
using prometheus::MetricType;
using Labels = std::vector<ClientMetric::Label>;

// By Durability.
constexpr std::array kDurabilityLabels = {"pmem", "msync", "emulated_pmem"};

// One scrape's answer. Samples go to the family that was begun last.
class Page {
 public:
  Page& Begin(MetricType type, const char* name, const char* help) {
    families_.push_back({.name = absl::StrCat("pangolin_", name), .help = help, .type = type});
    return *this;
  }
  Page& Gauge(const char* name, const char* help) { return Begin(MetricType::Gauge, name, help); }
  Page& Counter(const char* name, const char* help) {
    return Begin(MetricType::Counter, name, help);
  }

  Page& Add(auto value, Labels labels = {}) {
    ClientMetric& sample = NewSample(std::move(labels));
    sample.counter.value = sample.gauge.value = static_cast<double>(value);
    return *this;
  }
  ClientMetric& NewSample(Labels labels) {
    return families_.back().metric.emplace_back(ClientMetric{.label = std::move(labels)});
  }

  std::vector<prometheus::MetricFamily> Take() { return std::move(families_); }

 private:
  std::vector<prometheus::MetricFamily> families_;
};

std::string CodeName(size_t code) {
  return absl::StatusCodeToString(static_cast<absl::StatusCode>(code));
}

class Metrics final : public prometheus::Collectable {
 public:
  Metrics(const ServerState& state, const std::vector<std::unique_ptr<Listener>>& listeners,
          ClusterFigures::Source cluster)
      : state_(state), listeners_(listeners), cluster_(std::move(cluster)) {}

  [[nodiscard]] std::vector<prometheus::MetricFamily> Collect() const override {
    const PoolStatus status = state_.store.pool().GetStatus();
    Page page;
    AddHealth(status, page);
    AddSpace(status.space, page);
    AddCheckpoints(status, page);
    AddCache(state_.store.cache_status(), page);
    AddWatches(state_.store.watch_status(), page);
    AddRequests(page);
    AddLatency(page);
    AddLoad(page);
    AddUpkeep(status, page);
    if (cluster_) AddCluster(cluster_(), page);
    return page.Take();
  }

 private:
  // `pick` chooses one counter of a RequestStats.
  uint64_t Sum(auto pick) const {
    uint64_t sum = 0;
    for (const RequestStats& stats : state_.telemetry.requests) sum += pick(stats);
    return sum;
  }

  static void AddHealth(const PoolStatus& status, Page& page) {
    static_assert(static_cast<int>(Health::kDegraded) == 1 &&
                  static_cast<int>(Health::kDataLoss) == 2 &&
                  static_cast<int>(Health::kReadOnly) == 3);
    page.Gauge("health", "0 ok, 1 degraded, 2 data loss, 3 read-only.")
        .Add(static_cast<int>(status.health));
    page.Counter("faults_total", "Faults found over the pool's life.")
        .Add(status.faults.media_errors, {{"kind", "media"}})
        .Add(status.faults.checksum_errors, {{"kind", "checksum"}})
        .Add(status.faults.parity_errors, {{"kind", "parity"}});
    page.Counter("repairs_total", "What became of the faults.")
        .Add(status.faults.repaired, {{"result", "repaired"}})
        .Add(status.faults.unrepairable, {{"result", "unrepairable"}});
    page.Gauge("lost_objects", "Objects that are now beyond repair.").Add(status.lost_objects);
    page.Gauge("unreadable_pages", "Pages that the disk does not give back, nor parity rebuild.")
        .Add(status.unreadable_pages);
  }

  void AddSpace(const Space& space, Page& page) const {
    page.Gauge("pool_bytes", "The size of the pool.").Add(space.pool_bytes);
    page.Gauge("space_bytes", "The size of the pool, by use.")
        .Add(space.used_bytes, {{"use", "used"}})
        .Add(space.free_bytes, {{"use", "free"}})
        .Add(space.parity_bytes, {{"use", "parity"}})
        .Add(space.metadata_bytes, {{"use", "metadata"}});
    page.Gauge("largest_value_bytes", "The largest value that a put of a new key would fit now.")
        .Add(state_.store.LargestValueBytes());
    const KeyCounts keys = CountKeys(state_.store);
    page.Gauge("keys", "Keys, with those that have expired but are not yet freed.")
        .Add(keys.live + keys.expired);
    page.Gauge("live_keys", "Keys that have not expired.").Add(keys.live);
    page.Gauge("expired_keys", "Keys that have expired but are not yet freed.").Add(keys.expired);
  }

  static void AddCheckpoints(const PoolStatus& status, Page& page) {
    page.Gauge("unwritten_bytes", "The memory of changes that wait for a checkpoint.")
        .Add(status.unwritten_bytes);
    page.Gauge("borrowed_log_bytes", "Free space that holds log for now.")
        .Add(status.borrowed_log_bytes);
  }

  static void AddCache(const CacheStatus& cache, Page& page) {
    page.Counter("cache_hits_total", "Lookups of a key that the cache led to its record.")
        .Add(cache.hits);
    page.Counter("cache_misses_total", "Lookups of a key that went down the index.")
        .Add(cache.misses);
    page.Gauge("cache_bytes", "The memory that the cache of keys takes now.")
        .Add(cache.memory_bytes);
  }

  void AddWatches(const WatchStatus& watches, Page& page) const {
    page.Gauge("watchers", "Open Watch calls.").Add(watches.watchers);
    page.Counter("watch_changes_total", "Changes and existing keys sent to watchers.")
        .Add(Sum([](auto& stats) -> auto& { return stats.watched_changes; }));
    page.Gauge("watch_buffer_bytes", "The memory that the latest changes take now.")
        .Add(watches.buffer_bytes);
    page.Gauge("history_bytes", "The part of the pool that keeps changes.")
        .Add(watches.history_bytes);
  }

  static void AddCluster(const ClusterFigures& cluster, Page& page) {
    page.Gauge("cluster_primary", "1 if this node is the primary.").Add(cluster.is_primary);
    page.Gauge("cluster_takes_writes", "1 if this node is the primary, and takes writes.")
        .Add(cluster.takes_writes);
    page.Gauge("cluster_epoch", "It rises with each change of primary.").Add(cluster.epoch);
    page.Gauge("cluster_in_sync", "1 if this node is in the in-sync set.").Add(cluster.is_in_sync);
    page.Gauge("cluster_nodes", "The nodes of the cluster.").Add(cluster.nodes);
    page.Gauge("cluster_nodes_in_sync", "Those that are in sync.").Add(cluster.nodes_in_sync);
    page.Gauge("cluster_lag_bytes", "On the primary: history that a node has yet to acknowledge.");
    for (const auto& [node, bytes] : cluster.lag_bytes) page.Add(bytes, {{"node", node}});
    page.Gauge("cluster_etcd_up", "1 if etcd answers, and has not lost the cluster.")
        .Add(cluster.can_use_etcd);
    page.Counter("cluster_keys_fetched_total", "Lost keys that this node, as primary, has fetched.")
        .Add(cluster.keys_fetched);
    page.Counter("cluster_calls_passed_on_total", "Requests that were sent on to the primary.")
        .Add(cluster.calls_passed_on);
  }

  void AddRequests(Page& page) const {
    page.Counter("requests_total", "Calls, and messages of Pipeline, by how they were answered.");
    for (size_t rpc = 0; rpc < kRules.size(); ++rpc) {
      for (size_t code = 0; code < RequestStats::kCodes; ++code) {
        const uint64_t count =
            Sum([&](auto& stats) -> auto& { return stats.rpcs[rpc].by_code[code]; });
        if (count == 0 && code != 0) continue;
        page.Add(count, {{"method", std::string(kRules.at(rpc).name())}, {"code", CodeName(code)}});
      }
    }
    page.Counter("operations_total", "Operations, alone or in a Txn or Pipeline.");
    for (size_t kind = 0; kind < RequestStats::kOperationNames.size(); ++kind) {
      page.Add(Sum([&](auto& stats) -> auto& { return stats.operations[kind]; }),
               {{"kind", RequestStats::kOperationNames.at(kind)}});
    }
    page.Counter("pipeline_errors_total", "Operations that failed in a Pipeline message.");
    for (size_t code = 1; code < RequestStats::kCodes; ++code) {
      const uint64_t count = Sum([&](auto& stats) -> auto& { return stats.pipeline_errors[code]; });
      if (count > 0) page.Add(count, {{"code", CodeName(code)}});
    }
  }

  void AddLatency(Page& page) const {
    constexpr auto& kBounds = RequestStats::kBucketMicros;
    page.Begin(MetricType::Histogram, "request_duration_seconds",
               "From when a whole request is taken up until its answer is handed to gRPC.");
    for (size_t rpc = 0; rpc < kRules.size(); ++rpc) {
      ClientMetric::Histogram histogram;
      for (size_t i = 0; i <= kBounds.size(); ++i) {
        histogram.sample_count +=
            Sum([&](auto& stats) -> auto& { return stats.rpcs[rpc].by_latency[i]; });
        histogram.bucket.push_back({.cumulative_count = histogram.sample_count,
                                    .upper_bound = i < kBounds.size()
                                                       ? static_cast<double>(kBounds.at(i)) / 1e6
                                                       : std::numeric_limits<double>::infinity()});
      }
      if (histogram.sample_count == 0) continue;
      const uint64_t nanos = Sum([&](auto& stats) -> auto& { return stats.rpcs[rpc].nanos; });
      histogram.sample_sum = static_cast<double>(nanos) / 1e9;
      page.NewSample({{"method", std::string(kRules.at(rpc).name())}}).histogram = histogram;
    }
  }

  void AddLoad(Page& page) const {
    page.Gauge("connections", "Open connections.");
    for (const auto& listener : listeners_) {
      page.Add(listener->connections().Count(), {{"address", listener->address()}});
    }
    page.Gauge("streams", "Open calls that count against --max-streams.")
        .Add(state_.streams.taken());
    page.Gauge("unsent_bytes", "Responses that clients have yet to take.")
        .Add(state_.unsent_bytes.load());
    page.Gauge("write_wait_seconds",
               "How long the oldest unanswered write has waited for the pool.")
        .Add(std::chrono::duration<double>(state_.telemetry.write_wait()).count());
    page.Counter("refusals_total", "Connections and requests that were turned away or cut off.");
    for (size_t i = 0; i < kRefusalNames.size(); ++i) {
      page.Add(state_.telemetry.refusals.at(i).load(), {{"reason", kRefusalNames.at(i)}});
    }
  }

  void AddUpkeep(const PoolStatus& status, Page& page) const {
    const absl::Time scrubbed = std::max(
        started_, absl::FromUnixMillis(static_cast<int64_t>(status.last_scrub_unix_millis)));
    page.Gauge("scrub_age_seconds", "Since a scrub last ended, or else since the daemon started.")
        .Add(absl::ToDoubleSeconds(absl::Now() - scrubbed));
    page.Gauge("scrub_interval_seconds", "The time that a background scrub takes; 0 if it is off.")
        .Add(absl::ToDoubleSeconds(state_.options.scrub_interval));
    page.Gauge("last_backup_timestamp_seconds",
               "When a backup last ended; 0 if none since the start.")
        .Add(state_.telemetry.last_backup_unix_seconds.load());
    page.Counter("log_lines_dropped_total", "Lines that the log's reader did not take.")
        .Add(DroppedLogLines());
    page.Gauge("reload_failed", "1 if the last SIGHUP left the old tokens and certificates.")
        .Add(state_.telemetry.reload_failed.load());
    if (const absl::Time expiry = state_.access.expiry(); expiry != absl::InfiniteFuture()) {
      page.Gauge("certificate_expiry_timestamp_seconds",
                 "When the first certificate expires, of all that the daemon shows or trusts.")
          .Add(absl::ToUnixSeconds(expiry));
    }
    page.Gauge("start_timestamp_seconds", "When the daemon began to serve.")
        .Add(absl::ToUnixSeconds(started_));
    page.Gauge("info", "Always 1.")
        .Add(1, {{"version", PANGOLIN_VERSION},
                 {"uuid", status.uuid},
                 {"protection", FlagValue(status.format.protection)},
                 {"durability", kDurabilityLabels.at(static_cast<size_t>(status.durability))}});
  }

  const ServerState& state_;
  const std::vector<std::unique_ptr<Listener>>& listeners_;
  const ClusterFigures::Source cluster_;
  const absl::Time started_ = absl::Now();
};

}  // namespace

std::shared_ptr<prometheus::Collectable> MakeMetrics(
    const ServerState& state, const std::vector<std::unique_ptr<Listener>>& listeners,
    ClusterFigures::Source cluster) {
  return std::make_shared<Metrics>(state, listeners, std::move(cluster));
}

}  // namespace pangolin::server
