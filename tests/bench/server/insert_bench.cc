// Puts new keys on a server at full speed, in 4 streams of 64, and watches how many it stores.
// Prints a line of JSON, and leaves the server with the keys that it had.
//
//   insert_bench --server=ADDRESS [--duration=3s] [--ttl=200ms]
#include <algorithm>
#include <chrono>
#include <future>
#include <iostream>
#include <thread>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>
#include <absl/strings/str_format.h>
#include <absl/time/time.h>

#include "client/channel.h"
#include "client/load/driver.h"
#include "pangolin/v1/admin.grpc.pb.h"

ABSL_FLAG(std::string, server, "", "its address");
ABSL_FLAG(absl::Duration, duration, absl::Seconds(3), "of the stream");
ABSL_FLAG(absl::Duration, ttl, absl::ZeroDuration(), "how long the keys live; 0 means for ever");

namespace pangolin::bench {
namespace {

constexpr std::chrono::milliseconds kPollInterval{100};
constexpr std::chrono::minutes kPatience{1};

// With those that have expired and are not yet freed.
absl::StatusOr<uint64_t> StoredKeys(v1::Admin::Stub& admin, const client::Options& connection) {
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kPatience);
  v1::GetStatusResponse answer;
  const grpc::Status status = admin.GetStatus(&context, {}, &answer);
  if (!status.ok()) return client::FromGrpc(status, connection);
  return answer.key_count();
}

absl::Status Measure(const client::Options& connection) {
  v1::Admin::Stub admin(client::OpenChannel(connection));
  const absl::StatusOr<uint64_t> before = StoredKeys(admin, connection);
  if (!before.ok()) return before.status();

  const auto ttl = absl::ToChronoMilliseconds(absl::GetFlag(FLAGS_ttl));
  load::Workload workload({.prefix = "fresh/", .value_bytes = 100, .ttl = ttl});
  const load::Shape shape{.streams = 4,
                          .batch = 64,
                          .duration = absl::ToChronoMilliseconds(absl::GetFlag(FLAGS_duration))};
  const auto quiet = [](const load::Tally& /*so_far*/) {};
  // The stream goes on while the keys are counted, or the count would let the freeing catch up.
  auto stream = std::async(std::launch::async, [&] {
    return load::Drive(connection, workload, load::Mix::kInsert, shape, quiet);
  });
  absl::StatusOr<uint64_t> stored = before;
  uint64_t most = *before;
  for (bool over = false; !over;) {
    over = stream.wait_for(kPollInterval) == std::future_status::ready;
    stored = StoredKeys(admin, connection);
    if (!stored.ok()) return stored.status();
    most = std::max(most, *stored);
  }
  const absl::StatusOr<load::Tally> tally = stream.get();
  if (!tally.ok()) return tally.status();

  if (ttl.count() == 0) {
    if (*stored != *before + tally->operations) return absl::InternalError("keys are missing");
    const auto cleaned = load::Sweep(connection, workload, load::Mix::kClean, quiet);
    if (!cleaned.ok()) return cleaned.status();
  }
  for (const auto give_up = client::Clock::now() + ttl + kPatience; *stored > *before;) {
    if (client::Clock::now() > give_up) return absl::InternalError("the keys were not freed");
    std::this_thread::sleep_for(kPollInterval);
    stored = StoredKeys(admin, connection);
    if (!stored.ok()) return stored.status();
  }
  std::cout << absl::StrFormat(
                   R"({"per_second": %.0f, "most_keys_added": %d, "max_millis": %.1f})",
                   tally->rate(), most - *before,
                   std::chrono::duration<double, std::milli>(tally->latency.Quantile(1)).count())
            << '\n';
  return absl::OkStatus();
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  if (absl::ParseCommandLine(argc, argv).size() > 1 || absl::GetFlag(FLAGS_server).empty() ||
      absl::GetFlag(FLAGS_duration) <= absl::ZeroDuration() ||
      absl::GetFlag(FLAGS_ttl) < absl::ZeroDuration()) {
    std::cerr << "usage: insert_bench --server=ADDRESS [--duration=3s] [--ttl=200ms]\n";
    return 2;
  }
  const absl::Status status = pangolin::bench::Measure({.address = absl::GetFlag(FLAGS_server)});
  if (status.ok()) return 0;
  std::cerr << "insert_bench: " << status << '\n';
  return 1;
}
