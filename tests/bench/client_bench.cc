// Measures the C++ client beside unary calls, against a running pangolind.
// One thread makes all the load. It overwrites keys that begin with "bench/".
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <functional>
#include <iostream>
#include <map>
#include <optional>
#include <thread>

#include <absl/strings/str_format.h>
#include <pangolin/client.h>
#include <CLI/CLI.hpp>

#include "client/load/driver.h"

namespace pangolin::bench {
namespace {

using client::Clock;
using load::Mix;
using load::Step;

constexpr uint32_t kManyUnaryCalls = 64;

struct Settings {
  client::Options connection;
  load::Dataset dataset{.keys = 1'000'000, .value_bytes = 100, .seed = std::random_device()()};
  double seconds = 2;
  int rounds = 3;
};

// A figure that rests on a failed call is worthless, and calls in flight cannot be unwound.
[[noreturn]] void Fail(const std::string& message) {
  std::cerr << "client_bench: " << message << std::endl;
  std::_Exit(1);
}

void Require(const absl::Status& status) {
  if (!status.ok()) Fail(std::string(status.message()));
}

double RateOf(const absl::StatusOr<load::Tally>& tally) {
  Require(tally.status());
  return tally->rate();
}

void ShowNothing(const load::Tally& /*tally*/) {}

// Each measurement returns operations a second.
class Bench {
 public:
  explicit Bench(const Settings& settings)
      : connection_(settings.connection),
        length_(std::chrono::ceil<std::chrono::milliseconds>(
            std::chrono::duration<double>(settings.seconds))),
        workload_(settings.dataset) {
    auto created = client::Client::Create(connection_);
    Require(created.status());
    client_ = *std::move(created);
  }

  double Preload() { return RateOf(load::Sweep(connection_, workload_, Mix::kFill, ShowNothing)); }

  double Unary(uint32_t in_flight, Mix mix) {
    return RateOf(load::Drive(connection_, workload_, mix,
                              {.in_flight = in_flight, .duration = length_}, ShowNothing));
  }

  double Client(bool asynchronous, Mix mix) {
    workload_.Begin(mix);
    answered_ = 0;
    uint64_t made = 0;
    const Clock::time_point start = Clock::now();
    do {
      for (int i = 0; i < (asynchronous ? 64 : 1); ++i, ++made) Call(asynchronous);
    } while (Clock::now() < start + length_);
    while (answered_ < made) std::this_thread::sleep_for(std::chrono::microseconds(200));
    return static_cast<double>(made) / std::chrono::duration<double>(Clock::now() - start).count();
  }

 private:
  // Answers come on the client's thread, so they leave the workload unchanged.
  void Call(bool asynchronous) {
    Step step;
    workload_.Next(step);
    std::string key;
    workload_.WriteKey(step.index, key);
    if (step.kind == Step::Kind::kPut) {
      std::string value;
      workload_.PreparePut(step, value);
      const auto done = [this](const absl::StatusOr<uint64_t>& version) {
        Count(version.status());
      };
      if (!asynchronous) return done(client_->Put(std::move(key), std::move(value)));
      return client_->PutAsync(std::move(key), std::move(value), done);
    }
    const auto done =
        [this, index = step.index](const absl::StatusOr<std::optional<client::Record>>& answer) {
          Require(answer.status());
          const std::optional<client::Record>& record = *answer;
          Count(record ? workload_.CheckGet({.index = index}, record->value, record->version)
                       : workload_.CheckGet({.index = index}, {}, 0));
        };
    if (!asynchronous) return done(client_->Get(std::move(key)));
    client_->GetAsync(std::move(key), done);
  }

  void Count(const absl::Status& outcome) {
    Require(outcome);
    answered_.fetch_add(1, std::memory_order_release);
  }

  const client::Options connection_;
  const std::chrono::milliseconds length_;
  load::Workload workload_;
  alignas(64) std::atomic<uint64_t> answered_ = 0;
  std::unique_ptr<client::Client> client_;
};

struct Measurement {
  std::string name;
  std::function<double(Mix)> run;
  std::map<Mix, std::vector<double>> rates;

  double Median(Mix mix) {
    std::vector<double>& samples = rates[mix];
    std::sort(samples.begin(), samples.end());
    return (samples[(samples.size() - 1) / 2] + samples[samples.size() / 2]) / 2;
  }
};

// The measurements take turns, so that a noisy moment does not fall on one of them alone.
void MeasureAndPrint(const Settings& settings, const std::vector<Measurement*>& measurements) {
  for (int round = 0; round < settings.rounds; ++round) {
    for (Measurement* each : measurements) {
      for (const Mix mix : {Mix::kPut, Mix::kGet}) each->rates[mix].push_back(each->run(mix));
    }
  }
  for (Measurement* each : measurements) {
    std::cout << absl::StrFormat("%-48s %10.0f %10.0f\n", each->name, each->Median(Mix::kPut),
                                 each->Median(Mix::kGet));
  }
}

void Run(const Settings& settings) {
  Bench bench(settings);
  const load::Dataset& dataset = settings.dataset;
  std::cout << absl::StrFormat("%d keys of %d B, values of %d B, PANGOLIN_SEED=%d\n", dataset.keys,
                               dataset.prefix.size() + load::kKeyDigits, dataset.value_bytes,
                               dataset.seed)
            << absl::StrFormat("preloaded at %.0f operations/s\n\n", bench.Preload())
            << absl::StrFormat("%-48s %10s %10s\n",
                               absl::StrFormat("operations/s, median of %d runs of %g s",
                                               settings.rounds, settings.seconds),
                               "put", "get");
  Measurement one{"unary, one at a time", std::bind_front(&Bench::Unary, &bench, 1)};
  Measurement many{absl::StrFormat("unary, %d in flight", kManyUnaryCalls),
                   std::bind_front(&Bench::Unary, &bench, kManyUnaryCalls)};
  Measurement lone{"client, one at a time", std::bind_front(&Bench::Client, &bench, false)};
  Measurement async{"client, asynchronous", std::bind_front(&Bench::Client, &bench, true)};
  MeasureAndPrint(settings, {&one, &many, &lone, &async});
  for (Measurement* unary : {&one, &many}) {
    std::cout << absl::StrFormat("%-48s %9.1fx %9.1fx\n", async.name + " / " + unary->name,
                                 async.Median(Mix::kPut) / unary->Median(Mix::kPut),
                                 async.Median(Mix::kGet) / unary->Median(Mix::kGet));
  }
}

int Main(int argc, char** argv) {
  Settings settings;
  load::Dataset& dataset = settings.dataset;
  CLI::App app("Measures the C++ client. Overwrites keys that begin with bench/.");
  app.option_defaults()->always_capture_default();
  app.add_option("--server", settings.connection.address)->envname("PANGOLIN_SERVER");
  app.add_option("--keys", dataset.keys, "Keys to preload")
      ->check(CLI::Range(uint64_t{1}, load::kMaxKeys));
  app.add_option("--value-bytes", dataset.value_bytes)
      ->check(CLI::Range(load::kMinValueBytes, size_t{1} << 20));
  app.add_option("--seconds", settings.seconds, "Length of a run")->check(CLI::Range(1e-3, 3600.0));
  app.add_option("--rounds", settings.rounds, "Runs of each kind")->check(CLI::Range(1, 1000));
  app.add_option("--seed", dataset.seed)->envname("PANGOLIN_SEED");
  CLI11_PARSE(app, argc, argv);
  Run(settings);
  return 0;
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  try {
    return pangolin::bench::Main(argc, argv);
  } catch (const std::exception& error) {
    pangolin::bench::Fail(error.what());
  }
}
