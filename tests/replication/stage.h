// All that outlives a process in one simulated run.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "tests/replication/etcd.h"

namespace pangolin::replication {

class Process;

struct Stage {
  Stage(uint64_t seed, bool traces, Tally& counts) : time(seed, traces), tally(counts) {}

  Timeline time;
  Tally& tally;
  const int host_count = time.OneOf({3, 3, 3, 4, 4, 5});
  std::vector<Pool> pools{static_cast<size_t>(host_count)};
  std::vector<std::shared_ptr<Process>> processes{pools.size()};  // null while one is down
  Network network{time};
  Judge judge{time, tally, pools};
  Etcd etcd{time, tally, network, judge};

  // What stays the same for a run.
  const Millis tick_period = time.Span(25, 70);
  const int most_entries = time.OneOf({1, 3, 100});  // in a message
  const Millis silence = time.Percent(30) ? time.Span(250, 600) : kSilence;
  const bool lead_makes_entry = time.Percent(30);

  // Hears of each write or job as it begins.
  std::function<void(int host, bool is_rare)> on_disk_work;
  // Sees each reply of one node to another, and may change it.
  std::function<void(const peer::Request&, peer::Reply&)> on_reply;
  int slow_disk_percent = 0;
  uint64_t last_value = 0;
  uint64_t version_skips = 0;
};

}  // namespace pangolin::replication
