// Everything that an operator can set, with its default.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <absl/time/time.h>
#include <pangolin/pool.h>
#include <pangolin/store.h>

#include "server/common/settings.h"
#include "server/daemon/config/process_limits.h"

namespace pangolin::server {

// An empty path turns its feature off.
struct AccessOptions {
  std::string tls_cert;
  std::string tls_key;
  std::string tls_client_ca;
  std::string token_file;
  bool insecure = false;

  // For the calls that a node of a cluster makes.
  std::string peer_tls_ca;
  std::string etcd_tls_ca;
  std::string etcd_tls_cert;
  std::string etcd_tls_key;
};

struct ClusterOptions {
  [[nodiscard]] bool is_on() const { return !etcd.empty(); }
  [[nodiscard]] std::vector<std::string> EtcdAddresses() const;

  std::vector<std::string> etcd;  // each may be a list, with commas
  std::string name;
  std::string node;
  std::string advertise;
};

// The first six defaults are lower in a process that may have little memory.
struct Limits {
  uint32_t max_connections = 4096;  // on each address
  uint32_t max_streams = 16384;
  uint64_t max_bytes_in_flight = uint64_t{512} << 20;  // each way, and for a commit
  uint64_t cache_bytes = StoreOptions().cache_bytes;
  uint64_t watch_buffer_bytes = StoreOptions().watch_buffer_bytes;  // it has no flag
  uint32_t max_large_requests = 256;  // that are being read at once; it has no flag
  absl::Duration stall_timeout = absl::Seconds(30);
  absl::Duration drain_timeout = absl::Seconds(5);
};

struct Options {
  std::string pool_path;
  uint64_t create_bytes = 0;
  FormatFlags format;
  PoolOptions pool;
  absl::Duration scrub_interval = absl::Hours(24);
  uint64_t history_bytes = 0;

  std::vector<std::string> listen = {"127.0.0.1:7379"};
  unsigned workers = 1;
  bool allow_fault_injection = false;
  AccessOptions access;
  ClusterOptions cluster;
  Limits limits;
  ProcessLimits process;

  std::string metrics_listen;
  std::string log_format = "text";
  std::string log_level = "info";
};

}  // namespace pangolin::server
