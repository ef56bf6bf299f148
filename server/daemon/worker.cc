#include "server/daemon/worker.h"

#include <pthread.h>

#include <utility>

#include <grpc/support/time.h>

namespace pangolin::server {
namespace {

// A round stops gathering at either bound, so that its first request is not kept waiting.
constexpr int kMaxCompletionsPerRound = 256;
constexpr size_t kMaxGroupBytes = size_t{4} << 20;
// What a batch may keep for its next use.
constexpr size_t kMaxKeptBytes = size_t{512} << 10;

void ReleaseIfLarge(Batch& batch) {
  size_t kept_bytes =
      batch.operations.capacity() * sizeof(Operation) + batch.results.capacity() * sizeof(Result);
  for (const Result& result : batch.results) kept_bytes += result.value.capacity();
  if (kept_bytes > kMaxKeptBytes) batch = Batch();
}

}  // namespace

Call::Call(Worker& worker) : worker_(worker) { worker_.calls_.insert(this); }

Call::~Call() { worker_.calls_.erase(this); }

Worker::Worker(Store& store, CallGate& gate, std::unique_ptr<grpc::ServerCompletionQueue> queue)
    : store_(store), gate_(gate), queue_(std::move(queue)) {}

Worker::~Worker() {
  // gRPC aborts if an operation starts on a queue that is shut down, so this follows the last call.
  queue_->Shutdown();
  void* tag = nullptr;
  bool ok = false;
  while (queue_->Next(&tag, &ok)) {
  }
}

void Worker::Start() {
  thread_ = std::thread([this] { Run(); });
}

void Worker::Drain() {
  drain_alarm_.Set(queue_.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &drain_alarm_);
}

Batch& Worker::NextBatch() {
  if (batches_.size() == group_.size()) batches_.emplace_back();
  return batches_[group_.size()];
}

void Worker::Submit(Call& call, size_t request_bytes) {
  group_.push_back(&NextBatch());
  group_calls_.push_back(&call);
  group_bytes_ += request_bytes;
}

void Worker::Run() {
  (void)pthread_setname_np(pthread_self(), "pangolin-worker");
  while (!calls_.empty()) {
    GatherCompletions();
    ExecuteGroup();
    GiveOneTurn();
  }
}

void Worker::GatherCompletions() {
  for (int i = 0; i < kMaxCompletionsPerRound && group_bytes_ < kMaxGroupBytes; ++i) {
    // With a deadline in the past, gRPC still looks at the sockets once.
    const bool idle = group_.empty() && turns_.empty() && !calls_.empty();
    const gpr_timespec deadline =
        idle ? gpr_inf_future(GPR_CLOCK_MONOTONIC) : gpr_inf_past(GPR_CLOCK_MONOTONIC);
    void* tag = nullptr;
    bool ok = false;
    if (queue_->AsyncNext(&tag, &ok, deadline) != grpc::CompletionQueue::GOT_EVENT) return;
    Dispatch(tag, ok);
  }
}

void Worker::Dispatch(void* tag, bool ok) {
  if (tag != &drain_alarm_) {
    static_cast<Call*>(tag)->OnCompletion(ok);
    return;
  }
  for (Call* call : calls_) call->OnDrain();
}

void Worker::ExecuteGroup() {
  if (group_.empty()) return;
  store_.Execute(group_);
  for (size_t i = 0; i < group_.size(); ++i) {
    group_calls_[i]->OnExecuted(*group_[i]);
    ReleaseIfLarge(*group_[i]);
  }
  group_.clear();
  group_calls_.clear();
  group_bytes_ = 0;
}

void Worker::GiveOneTurn() {
  if (turns_.empty()) return;
  Call* call = turns_.front();
  turns_.pop_front();
  call->OnTurn();
}

}  // namespace pangolin::server
