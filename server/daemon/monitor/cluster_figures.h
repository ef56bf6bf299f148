// What the metrics say of a node's part in its cluster.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <utility>
#include <vector>

namespace pangolin::server {

struct ClusterFigures {
  using Source = std::function<ClusterFigures()>;

  bool is_primary = false;
  bool takes_writes = false;
  bool is_in_sync = false;
  bool can_use_etcd = false;
  uint64_t epoch = 0;
  uint64_t nodes = 0;
  uint64_t nodes_in_sync = 0;
  std::vector<std::pair<std::string, uint64_t>> lag_bytes;  // by node; only the primary knows
  uint64_t keys_fetched = 0;
  uint64_t calls_passed_on = 0;
};

}  // namespace pangolin::server
