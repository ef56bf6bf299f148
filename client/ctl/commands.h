// pangolinctl's verbs, and what the command line gives them.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/ctl/console.h"
#include "client/ctl/exit_status.h"

namespace pangolin::ctl {

// Each number is within its range. What is empty depends on the other options.
struct BenchArguments {
  std::string workload = "a";
  std::string distribution;
  std::optional<std::string> prefix;
  uint64_t keys = 100'000;
  uint64_t value_bytes = 100;
  std::optional<uint64_t> seed;

  bool unary = false;
  std::optional<uint32_t> streams;
  std::optional<uint32_t> batch;
  std::optional<uint32_t> in_flight;
  uint64_t rate = 0;
  uint32_t repair_rate = 0;
  std::chrono::milliseconds duration = std::chrono::seconds(10);

  bool no_load = false;
  bool no_check = false;
  bool clean = false;
};

// Keys and values hold their real bytes: --hex has been undone.
struct Arguments {
  client::Options connection;
  client::CallOptions range_call;  // it has a timeout only if one was typed
  bool hex = false;
  bool json = false;

  std::string key;
  std::vector<std::string> keys;  // that del takes
  std::optional<std::string> value;
  std::string file = "-";  // that put or import reads, or backup writes
  std::optional<uint64_t> expected_version;
  std::chrono::milliseconds ttl{0};
  client::ScanOptions scan;
  bool all = false;
  std::string resume_after;
  bool with_existing = false;
  uint64_t limit = 0;  // 0 leaves it to the server
  uint64_t pool_bytes = 0;
  std::string node;
  bool verify = false;

  std::string fault_kind = "scribble";
  std::optional<std::string> region;
  std::optional<uint64_t> offset;
  uint64_t length_bytes = 0;
  uint64_t seed = 0;

  BenchArguments bench;
};

// The caller reports an error, and picks the exit status for it.
using Outcome = absl::StatusOr<ExitStatus>;
using Command = Outcome (*)(const Arguments&, Output&);

Outcome RunPut(const Arguments& arguments, Output& output);
Outcome RunGet(const Arguments& arguments, Output& output);
Outcome RunDelete(const Arguments& arguments, Output& output);
Outcome RunDeleteRange(const Arguments& arguments, Output& output);
Outcome RunScan(const Arguments& arguments, Output& output);
Outcome RunCount(const Arguments& arguments, Output& output);
Outcome RunWatch(const Arguments& arguments, Output& output);
Outcome RunImport(const Arguments& arguments, Output& output);

Outcome RunStatus(const Arguments& arguments, Output& output);
Outcome RunScrub(const Arguments& arguments, Output& output);
Outcome RunGrow(const Arguments& arguments, Output& output);
Outcome RunBackup(const Arguments& arguments, Output& output);
Outcome RunInject(const Arguments& arguments, Output& output);
Outcome RunEvents(const Arguments& arguments, Output& output);
Outcome RunLost(const Arguments& arguments, Output& output);
Outcome RunAcceptLoss(const Arguments& arguments, Output& output);

Outcome RunClusterInit(const Arguments& arguments, Output& output);
Outcome RunClusterStatus(const Arguments& arguments, Output& output);
Outcome RunClusterHandover(const Arguments& arguments, Output& output);
Outcome RunClusterRemove(const Arguments& arguments, Output& output);
Outcome RunClusterForcePrimary(const Arguments& arguments, Output& output);

Outcome RunBench(const Arguments& arguments, Output& output);

}  // namespace pangolin::ctl
