// One simulated run: a cluster is set up, suffers, recovers, and then meets one last fault alone.
#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "tests/replication/tally.h"
#include "tests/replication/timeline.h"

namespace pangolin::replication {

struct Figures {
  Tally tally;
  std::map<std::string, Millis> longest;  // waits, by their cause
  Millis simulated{};
  uint64_t events = 0;
  uint64_t forks = 0;  // see Fork
};

// Adds to `figures`. Returns the promise that was broken, or nothing.
std::string Simulate(uint64_t seed, bool traces, Figures& figures);

}  // namespace pangolin::replication
