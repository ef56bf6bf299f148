// Measures a running pangolind: raw Pipeline streams, and the C++ client beside unary calls.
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
#include <google/protobuf/arena.h>
#include <pangolin/client.h>
#include <CLI/CLI.hpp>

#include "client/channel.h"
#include "pangolin/v1/kv.grpc.pb.h"
#include "tests/bench/workload.h"

namespace pangolin::bench {
namespace {

using client::Clock;
using google::protobuf::Arena;

constexpr uint32_t kManyUnaryCalls = 64;

struct Settings {
  client::Options connection;
  uint32_t keys = 1'000'000;
  size_t value_bytes = 100;
  uint32_t streams = 4;
  uint32_t batch = 64;
  double seconds = 2;
  int rounds = 3;
  uint64_t seed = std::random_device()();
  std::string only;
};

enum class Verb : uint8_t { kPut, kGet };

// A figure that rests on a failed call is worthless, and calls in flight cannot be unwound.
[[noreturn]] void Fail(const std::string& message) {
  std::cerr << "pipeline_bench: " << message << std::endl;
  std::_Exit(1);
}

// Each measurement returns how many operations it completed.
class Bench {
 public:
  explicit Bench(const Settings& settings)
      : settings_(settings),
        workload_(settings.keys, settings.value_bytes, settings.seed),
        stub_(client::OpenChannel(settings.connection)) {
    auto created = client::Client::Create(settings.connection);
    if (!created.ok()) Fail(created.status().ToString());
    client_ = *std::move(created);
  }

  uint64_t Preload() {
    for (uint32_t index = 0; index < workload_.keys(); ++index) Call(Verb::kPut, index);
    AwaitClient();
    return workload_.keys();
  }

  // Each stream has one message in flight.
  uint64_t RawPipeline(Verb verb, Clock::time_point end) {
    std::vector<Lane> lanes(settings_.streams);
    for (uint32_t i = 0; i < lanes.size(); ++i) {
      lanes[i].number = i;
      lanes[i].stream = stub_.AsyncPipeline(&lanes[i].context, &queue_, &lanes[i]);
      Next<Lane>();
    }
    for (Lane& lane : lanes) Send(verb, lane);
    uint64_t operations = 0;
    for (size_t active = lanes.size(); active > 0;) {
      Lane& lane = Next<Lane>();
      if (--lane.awaited_events > 0) continue;
      CheckResponse(verb, lane);
      operations += settings_.batch;
      if (Clock::now() < end) {
        Send(verb, lane);
      } else {
        --active;
      }
    }
    for (Lane& lane : lanes) {
      grpc::Status status;
      lane.stream->WritesDone(&lane);
      lane.stream->Finish(&status, &lane);
      Next<Lane>();
      Next<Lane>();
    }
    return operations;
  }

  uint64_t Unary(Verb verb, Clock::time_point end, uint32_t in_flight) {
    std::vector<Slot> slots(in_flight);
    for (uint32_t i = 0; i < in_flight; ++i) {
      slots[i].number = i;
      Start(verb, slots[i], in_flight);
    }
    uint64_t operations = 0;
    for (size_t active = in_flight; active > 0; ++operations) {
      Slot& slot = Next<Slot>();
      if (!slot.status.ok()) Fail(slot.status.error_message());
      if (verb == Verb::kGet) CheckValue(slot.index, slot.got.value());
      if (Clock::now() < end) {
        Start(verb, slot, in_flight);
      } else {
        --active;
      }
    }
    return operations;
  }

  uint64_t ClientAsync(Verb verb, Clock::time_point end) {
    uint64_t operations = 0;
    do {
      for (int i = 0; i < 64; ++i, ++operations) Call(verb, workload_.Pick(0, 1));
    } while (Clock::now() < end);
    AwaitClient();
    return operations;
  }

  uint64_t ClientLone(Verb verb, Clock::time_point end) {
    uint64_t operations = 0;
    do {
      const uint32_t index = workload_.Pick(0, 1);
      if (verb == Verb::kPut) {
        CheckPut(client_->Put(KeyOf(index), NextValueOf(index)));
      } else {
        CheckGet(index, client_->Get(KeyOf(index)));
      }
      ++operations;
    } while (Clock::now() < end);
    return operations;
  }

 private:
  struct Lane {
    uint32_t number = 0;
    grpc::ClientContext context;
    std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::PipelineRequest, v1::PipelineResponse>>
        stream;
    std::vector<uint32_t> indexes;
    v1::PipelineRequest request;  // rewritten in place
    Arena arena;
    v1::PipelineResponse* response = nullptr;
    int awaited_events = 0;
  };

  struct Slot {
    uint32_t number = 0;
    uint32_t index = 0;
    std::optional<grpc::ClientContext> context;
    v1::PutRequest put;
    v1::PutResponse stored;
    v1::GetRequest get;
    v1::GetResponse got;
    grpc::Status status;
  };

  template <typename Tag>
  Tag& Next() {
    void* tag = nullptr;
    bool ok = false;
    if (!queue_.Next(&tag, &ok) || !ok) Fail("the server broke off a stream");
    return *static_cast<Tag*>(tag);
  }

  void Fill(uint32_t index, v1::PutRequest& put) {
    Workload::WriteKey(index, *put.mutable_key());
    workload_.WriteNextValue(index, *put.mutable_value());
  }

  void Send(Verb verb, Lane& lane) {
    while (lane.indexes.size() < settings_.batch) {
      lane.indexes.push_back(0);
      lane.request.add_operations();
    }
    auto operation = lane.request.mutable_operations()->begin();
    for (uint32_t& index : lane.indexes) {
      index = workload_.Pick(lane.number, settings_.streams);
      if (verb == Verb::kPut) {
        Fill(index, *operation->mutable_put());
      } else {
        Workload::WriteKey(index, *operation->mutable_get()->mutable_key());
      }
      ++operation;
    }
    lane.arena.Reset();
    lane.response = Arena::CreateMessage<v1::PipelineResponse>(&lane.arena);
    lane.awaited_events = 2;
    lane.stream->Write(lane.request, &lane);
    lane.stream->Read(lane.response, &lane);
  }

  void Start(Verb verb, Slot& slot, uint32_t slots) {
    slot.index = workload_.Pick(slot.number, slots);
    grpc::ClientContext* context = &slot.context.emplace();
    // A unary reader lives in its call's arena, so it outlasts the pointer that is dropped here.
    if (verb == Verb::kPut) {
      Fill(slot.index, slot.put);
      stub_.AsyncPut(context, slot.put, &queue_)->Finish(&slot.stored, &slot.status, &slot);
    } else {
      Workload::WriteKey(slot.index, *slot.get.mutable_key());
      stub_.AsyncGet(context, slot.get, &queue_)->Finish(&slot.got, &slot.status, &slot);
    }
  }

  static std::string KeyOf(uint32_t index) {
    std::string key;
    Workload::WriteKey(index, key);
    return key;
  }

  std::string NextValueOf(uint32_t index) {
    std::string value;
    workload_.WriteNextValue(index, value);
    return value;
  }

  void Call(Verb verb, uint32_t index) {
    ++calls_made_;
    if (verb == Verb::kPut) {
      client_->PutAsync(KeyOf(index), NextValueOf(index), [this](const auto& version) {
        CheckPut(version);
        calls_answered_.fetch_add(1, std::memory_order_release);
      });
    } else {
      client_->GetAsync(KeyOf(index), [this, index](const auto& record) {
        CheckGet(index, record);
        calls_answered_.fetch_add(1, std::memory_order_release);
      });
    }
  }

  void AwaitClient() const {
    while (calls_answered_ < calls_made_)
      std::this_thread::sleep_for(std::chrono::microseconds(200));
  }

  void CheckValue(uint32_t index, const std::string& value) {
    if (!workload_.Holds(index, value, scratch_)) Fail("wrong value for " + KeyOf(index));
  }

  static void CheckPut(const absl::StatusOr<uint64_t>& version) {
    if (!version.ok()) Fail(version.status().ToString());
  }

  void CheckGet(uint32_t index, const absl::StatusOr<std::optional<client::Record>>& answer) {
    if (!answer.ok()) Fail(answer.status().ToString());
    const std::optional<client::Record>& record = *answer;
    if (!record) Fail("no value for " + KeyOf(index));
    CheckValue(index, record->value);
  }

  void CheckResponse(Verb verb, const Lane& lane) {
    if (lane.response->results_size() != lane.request.operations_size())
      Fail("results are missing");
    auto index = lane.indexes.begin();
    for (const v1::Result& result : lane.response->results()) {
      if (result.has_error()) Fail(result.error().message());
      if (verb == Verb::kGet) CheckValue(*index++, result.get().value());
    }
  }

  const Settings& settings_;
  Workload workload_;
  std::string scratch_;  // one thread at a time checks values
  v1::Kv::Stub stub_;
  grpc::CompletionQueue queue_;
  uint64_t calls_made_ = 0;
  alignas(64) std::atomic<uint64_t> calls_answered_ = 0;
  std::unique_ptr<client::Client> client_;
};

struct Measurement {
  std::string name;
  std::function<uint64_t(Verb, Clock::time_point end)> run;
  std::map<Verb, std::vector<double>> rates;

  double Median(Verb verb) {
    std::vector<double>& samples = rates[verb];
    std::sort(samples.begin(), samples.end());
    return (samples[(samples.size() - 1) / 2] + samples[samples.size() / 2]) / 2;
  }
};

double OperationsPerSecond(const std::function<uint64_t()>& run) {
  const Clock::time_point start = Clock::now();
  const auto operations = static_cast<double>(run());
  return operations / std::chrono::duration<double>(Clock::now() - start).count();
}

// The measurements take turns, so that a noisy moment does not fall on one of them alone.
void MeasureAndPrint(const Settings& settings, const std::vector<Measurement*>& measurements) {
  const auto length =
      std::chrono::duration_cast<Clock::duration>(std::chrono::duration<double>(settings.seconds));
  for (int round = 0; round < settings.rounds; ++round) {
    for (Measurement* each : measurements) {
      for (const Verb verb : {Verb::kPut, Verb::kGet}) {
        each->rates[verb].push_back(
            OperationsPerSecond([&] { return each->run(verb, Clock::now() + length); }));
      }
    }
  }
  for (Measurement* each : measurements) {
    std::cout << absl::StrFormat("%-48s %10.0f %10.0f", each->name, each->Median(Verb::kPut),
                                 each->Median(Verb::kGet))
              << std::endl;
  }
}

void Run(const Settings& settings) {
  Bench bench(settings);
  std::cout << absl::StrFormat("%d keys of %d B, values of %d B, PANGOLIN_SEED=%d\n", settings.keys,
                               Workload::kKeyPattern.size(), settings.value_bytes, settings.seed)
            << absl::StrFormat("preloaded at %.0f operations/s\n\n",
                               OperationsPerSecond([&] { return bench.Preload(); }))
            << absl::StrFormat("%-48s %10s %10s\n",
                               absl::StrFormat("operations/s, median of %d runs of %g s",
                                               settings.rounds, settings.seconds),
                               "put", "get");
  if (settings.only != "client") {
    Measurement raw{absl::StrFormat("Pipeline, %d streams of %d", settings.streams, settings.batch),
                    std::bind_front(&Bench::RawPipeline, &bench)};
    MeasureAndPrint(settings, {&raw});
  }
  if (settings.only == "pipeline") return;
  Measurement one{"unary, one at a time",
                  [&](Verb verb, Clock::time_point end) { return bench.Unary(verb, end, 1); }};
  Measurement many{
      absl::StrFormat("unary, %d in flight", kManyUnaryCalls),
      [&](Verb verb, Clock::time_point end) { return bench.Unary(verb, end, kManyUnaryCalls); }};
  Measurement lone{"client, one at a time", std::bind_front(&Bench::ClientLone, &bench)};
  Measurement async{"client, asynchronous", std::bind_front(&Bench::ClientAsync, &bench)};
  MeasureAndPrint(settings, {&one, &many, &lone, &async});
  for (Measurement* unary : {&one, &many}) {
    std::cout << absl::StrFormat("%-48s %9.1fx %9.1fx\n", async.name + " / " + unary->name,
                                 async.Median(Verb::kPut) / unary->Median(Verb::kPut),
                                 async.Median(Verb::kGet) / unary->Median(Verb::kGet));
  }
}

int Main(int argc, char** argv) {
  client::DisableDeadlockDetector();
  Settings settings;
  CLI::App app("Measures a running pangolind. Overwrites keys that begin with bench/.");
  app.option_defaults()->always_capture_default();
  app.add_option("--server", settings.connection.address)->envname("PANGOLIN_SERVER");
  app.add_option("--keys", settings.keys, "Keys to preload")
      ->check(CLI::Range(kManyUnaryCalls, 1'000'000'000U));
  app.add_option("--value-bytes", settings.value_bytes)->check(CLI::Range(8, 1 << 20));
  app.add_option("--streams", settings.streams)->check(CLI::Range(1U, kManyUnaryCalls));
  app.add_option("--batch", settings.batch, "Operations a message")->check(CLI::Range(1, 10'000));
  app.add_option("--seconds", settings.seconds, "Length of a run")->check(CLI::Range(0.0, 3600.0));
  app.add_option("--rounds", settings.rounds, "Runs of each kind")->check(CLI::Range(1, 1000));
  app.add_option("--seed", settings.seed)->envname("PANGOLIN_SEED");
  app.add_option("--only", settings.only)->check(CLI::IsMember({"pipeline", "client"}));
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
