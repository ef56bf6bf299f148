// Puts the benchmark's keys and values on etcd, and prints operations a second. Debian ships no
// load generator for it. Several operations in a call make a Txn, its nearest thing to a pipeline.
#include <cstdlib>
#include <iostream>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>
#include <absl/time/time.h>

#include "client/channel.h"
#include "client/load/workload.h"
#include "tests/bench/server/untyped.h"

// NOLINTBEGIN(readability-identifier-naming): Abseil makes the names
ABSL_FLAG(std::string, server, "", "HOST:PORT");
ABSL_FLAG(std::string, workload, "", "fill, put or get");
ABSL_FLAG(uint32_t, keys, 100'000, "Keys of 16 B, with values of 100 B");
ABSL_FLAG(uint32_t, batch, 1, "Operations a call");
ABSL_FLAG(uint32_t, in_flight, 1, "Calls at once");
ABSL_FLAG(absl::Duration, duration, absl::Seconds(1), "Of put and get");
ABSL_FLAG(uint64_t, seed, 1, "For the choice of keys");
// NOLINTEND(readability-identifier-naming)

namespace pangolin::bench {
namespace {

constexpr int kKeyField = 1;      // of PutRequest and RangeRequest
constexpr int kValueField = 2;    // of PutRequest
constexpr int kSuccessField = 2;  // of TxnRequest
constexpr int kRangeField = 1;    // of RequestOp
constexpr int kPutField = 2;      // of RequestOp
constexpr size_t kValueBytes = 100;

// Calls in flight cannot be unwound.
[[noreturn]] void Fail(const std::string& message) {
  std::cerr << "etcd_bench: " << message << std::endl;
  std::_Exit(1);
}

class EtcdLoad {
 public:
  explicit EtcdLoad(load::Mix mix) : mix_(mix) { workload_.Begin(mix); }

  double Run() {
    const client::Deadline start = client::Clock::now();
    const client::Deadline end = start + absl::ToChronoNanoseconds(absl::GetFlag(FLAGS_duration));
    std::vector<Slot> slots(absl::GetFlag(FLAGS_in_flight));
    size_t active = 0;
    for (Slot& slot : slots) active += Send(slot) ? 1 : 0;
    uint64_t operations = 0;
    void* tag = nullptr;
    for (bool ok = false; active > 0 && queue_.Next(&tag, &ok);) {
      Slot& slot = *static_cast<Slot*>(tag);
      if (!slot.status.ok()) Fail(slot.status.error_message());
      if (mix_ == load::Mix::kGet && slot.response.ByteSizeLong() < slot.operations * kValueBytes) {
        Fail("a key is missing");
      }
      operations += slot.operations;
      if ((mix_ != load::Mix::kFill && client::Clock::now() >= end) || !Send(slot)) --active;
    }
    return static_cast<double>(operations) /
           std::chrono::duration<double>(client::Clock::now() - start).count();
  }

 private:
  struct Slot {
    std::optional<grpc::ClientContext> context;
    size_t operations = 0;
    Untyped response;
    grpc::Status status;
  };

  Untyped Encode(load::Step& step) {
    Untyped request;
    workload_.WriteKey(step.index, AddField(request, kKeyField));
    if (mix_ != load::Mix::kGet) workload_.PreparePut(step, AddField(request, kValueField));
    return request;
  }

  // False if a fill has no key left.
  bool Send(Slot& slot) {
    const bool reads = mix_ == load::Mix::kGet;
    Untyped request;
    std::set<uint32_t> taken;  // a Txn must not put a key twice
    for (load::Step step; taken.size() < batch_ && workload_.Next(step);) {
      if (!taken.insert(step.index).second) continue;
      if (batch_ == 1) {
        request = Encode(step);
      } else {
        Untyped operation;
        AddField(operation, reads ? kRangeField : kPutField) = Encode(step).SerializeAsString();
        AddField(request, kSuccessField) = operation.SerializeAsString();
      }
    }
    slot.operations = taken.size();
    if (taken.empty()) return false;
    const std::string method = batch_ > 1 ? "Txn" : reads ? "Range" : "Put";
    slot.context.emplace().set_deadline(client::ToTimespec(client::DeadlineAfter(server_.timeout)));
    const auto call =
        stub_.PrepareUnaryCall(&*slot.context, "/etcdserverpb.KV/" + method, request, &queue_);
    call->StartCall();
    call->Finish(&slot.response, &slot.status, &slot);
    return true;
  }

  const load::Mix mix_;
  const uint32_t batch_ = absl::GetFlag(FLAGS_batch);
  const client::Options server_{.address = absl::GetFlag(FLAGS_server)};
  load::Workload workload_{{.keys = absl::GetFlag(FLAGS_keys),
                            .value_bytes = kValueBytes,
                            .seed = absl::GetFlag(FLAGS_seed)}};
  grpc::TemplatedGenericStub<Untyped, Untyped> stub_{client::OpenChannel(server_)};
  grpc::CompletionQueue queue_;
};

void Main() {
  const std::string workload = absl::GetFlag(FLAGS_workload);
  if (workload != "fill" && workload != "put" && workload != "get") {
    Fail("--workload is fill, put or get");
  }
  if (const absl::Status bad = client::CheckAddress(absl::GetFlag(FLAGS_server)); !bad.ok()) {
    Fail(std::string(bad.message()));
  }
  const uint32_t batch = absl::GetFlag(FLAGS_batch);
  if (batch == 0 || batch > absl::GetFlag(FLAGS_keys) || absl::GetFlag(FLAGS_in_flight) == 0) {
    Fail("--batch is from 1 to --keys, and --in_flight is 1 or more");
  }
  using enum load::Mix;
  std::cout << EtcdLoad(workload == "fill" ? kFill : workload == "put" ? kPut : kGet).Run() << '\n';
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  pangolin::client::DisableDeadlockDetector();
  absl::ParseCommandLine(argc, argv);
  pangolin::bench::Main();
}
