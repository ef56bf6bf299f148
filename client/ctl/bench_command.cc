// The verb that measures a server.
#include <algorithm>
#include <ctime>
#include <map>
#include <random>

#include <absl/strings/str_format.h>
#include <nlohmann/json.hpp>

#include "client/ctl/commands.h"
#include "client/ctl/text.h"
#include "client/load/driver.h"

namespace pangolin::ctl {
namespace {

constexpr uint64_t kMaxBenchBytesInFlight = uint64_t{1} << 30;

struct BenchPlan {
  load::Mix mix = load::Mix::kGet;
  load::Dataset dataset;
  load::Shape shape;
};

struct BenchFigures {
  load::Tally fill;
  load::Tally run;
  double cpu_seconds = 0;
};

absl::StatusOr<BenchPlan> PlanBench(const BenchArguments& given) {
  using enum load::Mix;
  const std::map<std::string, load::Mix> mixes = {{"a", kYcsbA}, {"b", kYcsbB}, {"c", kGet},
                                                  {"d", kYcsbD}, {"e", kYcsbE}, {"f", kYcsbF},
                                                  {"get", kGet}, {"put", kPut}};
  BenchPlan plan{.mix = mixes.at(given.workload)};
  const bool is_ycsb = given.workload != "get" && given.workload != "put";
  plan.dataset = {.prefix = given.prefix.value_or(plan.dataset.prefix),
                  .keys = static_cast<uint32_t>(given.keys),
                  .value_bytes = given.value_bytes,
                  .zipfian = given.distribution.empty() ? is_ycsb : given.distribution == "zipfian",
                  .check = !given.no_check,
                  .seed = given.seed ? *given.seed : std::random_device()()};
  const size_t key_bytes = plan.dataset.prefix.size() + load::kKeyDigits;
  if (plan.dataset.prefix.empty() || key_bytes > client::kMaxKeyBytes) {
    return absl::InvalidArgumentError(
        absl::StrFormat("--prefix takes 1 to %d bytes", client::kMaxKeyBytes - load::kKeyDigits));
  }

  const bool unary = given.unary || plan.mix == kYcsbE;
  if (unary && (given.streams || given.batch)) {
    return absl::InvalidArgumentError(
        "--streams and --batch do not go with unary calls, which --unary and workload e make");
  }
  plan.shape = {.streams = unary ? 0 : given.streams.value_or(4),
                .batch = unary ? 1 : given.batch.value_or(64),
                .in_flight = given.in_flight.value_or(unary ? 64 : 1),
                .rate = given.rate,
                .duration = given.duration,
                .repair_rate = given.repair_rate};
  const load::Shape& shape = plan.shape;
  const uint64_t message_bytes = shape.batch * (key_bytes + given.value_bytes);
  if (shape.batch > 1 && message_bytes > client::kMaxValueBytes) {
    return absl::InvalidArgumentError("a message would pass 64 MiB: lower --batch or --value-size");
  }
  if (message_bytes * std::max(shape.streams, 1U) * shape.in_flight > kMaxBenchBytesInFlight) {
    return absl::InvalidArgumentError(
        "over 1 GiB would be in flight: lower --in-flight, --streams, --batch or --value-size");
  }
  return plan;
}

absl::StatusOr<load::Tally> SweepWithProgress(const client::Options& connection,
                                              load::Workload& workload, load::Mix mix) {
  ProgressBar bar;
  return load::Sweep(connection, workload, mix, [&](const load::Tally& tally) {
    bar.Show(
        static_cast<int>(100 * tally.operations / workload.keys()),
        (mix == load::Mix::kFill ? "loaded " : "deleted ") + FormatCount(tally.operations, "key"));
  });
}

absl::StatusOr<load::Tally> DriveWithProgress(const client::Options& connection,
                                              load::Workload& workload, const BenchPlan& plan) {
  ProgressBar bar;
  return load::Drive(connection, workload, plan.mix, plan.shape, [&](const load::Tally& tally) {
    bar.Show(static_cast<int>(100 * std::min(tally.elapsed / plan.shape.duration, 1.0)),
             absl::StrFormat("%.0f operations/s", tally.rate()));
  });
}

double LatencyMicros(const load::Tally& tally, double share) {
  return std::chrono::duration<double, std::micro>(tally.latency.Quantile(share)).count();
}

std::string BenchJson(const std::string& workload, const BenchPlan& plan,
                      const BenchFigures& figures) {
  const load::Tally& run = figures.run;
  const nlohmann::ordered_json object = {
      {"workload", workload},
      {"distribution", plan.dataset.zipfian ? "zipfian" : "uniform"},
      {"keys", plan.dataset.keys},
      {"value_bytes", plan.dataset.value_bytes},
      {"streams", plan.shape.streams},
      {"batch", plan.shape.batch},
      {"in_flight", plan.shape.in_flight},
      {"rate", plan.shape.rate},
      {"checked", plan.dataset.check},
      {"seed", plan.dataset.seed},
      {"loaded_per_second", figures.fill.rate()},
      {"operations", run.operations},
      {"unsent", run.unsent},
      {"repairs", run.repairs},
      {"seconds", run.elapsed.count()},
      {"cpu_seconds", figures.cpu_seconds},
      {"operations_per_second", run.rate()},
      {"p50_micros", LatencyMicros(run, 0.5)},
      {"p99_micros", LatencyMicros(run, 0.99)},
      {"p999_micros", LatencyMicros(run, 0.999)},
      {"max_micros", LatencyMicros(run, 1)}};
  return object.dump() + "\n";
}

std::string BenchText(const std::string& workload, const BenchPlan& plan,
                      const BenchFigures& figures) {
  std::string text;
  const auto line = [&text](std::string_view label, const std::string& words) {
    absl::StrAppendFormat(&text, "%10s: %s\n", label, words);
  };
  const load::Shape& shape = plan.shape;
  const load::Tally& run = figures.run;
  line("workload", absl::StrFormat("%s, %s over %s, values of %s, seed %d", workload,
                                   plan.dataset.zipfian ? "zipfian" : "uniform",
                                   FormatCount(plan.dataset.keys, "key"),
                                   FormatBytes(plan.dataset.value_bytes), plan.dataset.seed));
  if (figures.fill.operations > 0)
    line("load", absl::StrFormat("%.0f keys/s", figures.fill.rate()));
  if (shape.duration.count() == 0) return text;
  line("calls", shape.streams == 0
                    ? absl::StrFormat("unary, %d in flight", shape.in_flight)
                    : absl::StrFormat("%s, %s a message, %d in flight on each",
                                      FormatCount(shape.streams, "stream"),
                                      FormatCount(shape.batch, "operation"), shape.in_flight));
  line("throughput",
       absl::StrFormat("%.0f operations/s (%d in %.2f s), reads %s", run.rate(), run.operations,
                       run.elapsed.count(), plan.dataset.check ? "checked" : "NOT checked"));
  line("latency", absl::StrFormat("p50 %.0f us, p99 %.0f us, p99.9 %.0f us, max %.0f us",
                                  LatencyMicros(run, 0.5), LatencyMicros(run, 0.99),
                                  LatencyMicros(run, 0.999), LatencyMicros(run, 1)));
  line("pace", shape.rate == 0
                   ? "closed loop, which sends less while the server stalls; --rate does not"
                   : absl::StrFormat("%d operations/s, timed from when each was due; %d not sent",
                                     shape.rate, run.unsent));
  if (shape.repair_rate > 0) line("repairs", absl::StrFormat("%d", run.repairs));
  line("generator",
       absl::StrFormat("%.0f%% of a core", 100 * figures.cpu_seconds / run.elapsed.count()));
  return text;
}

}  // namespace

Outcome RunBench(const Arguments& arguments, Output& output) {
  const BenchArguments& given = arguments.bench;
  const absl::StatusOr<BenchPlan> plan = PlanBench(given);
  if (!plan.ok()) return plan.status();
  load::Workload workload(plan->dataset);
  BenchFigures figures;
  if (!given.no_load) {
    const auto fill = SweepWithProgress(arguments.connection, workload, load::Mix::kFill);
    if (!fill.ok()) return fill.status();
    figures.fill = *fill;
  }
  const std::clock_t cpu_before = std::clock();
  const auto run = DriveWithProgress(arguments.connection, workload, *plan);
  if (!run.ok()) return run.status();
  figures.run = *run;
  figures.cpu_seconds = static_cast<double>(std::clock() - cpu_before) / CLOCKS_PER_SEC;
  if (given.clean) {
    const auto clean = SweepWithProgress(arguments.connection, workload, load::Mix::kClean);
    if (!clean.ok()) return clean.status();
  }
  output.Write((arguments.json ? BenchJson : BenchText)(given.workload, *plan, figures));
  return ExitStatus::kFine;
}

}  // namespace pangolin::ctl
