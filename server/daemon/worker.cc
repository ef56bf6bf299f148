#include "server/daemon/worker.h"

#include <pthread.h>

#include <utility>

#include <grpc/support/time.h>

#include "server/daemon/errors.h"
#include "server/daemon/wire.h"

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

Worker::Worker(ServerState& state, RequestStats& stats,
               std::unique_ptr<grpc::ServerCompletionQueue> queue)
    : state_(state),
      stats_(stats),
      budget_(state.unsent_bytes, static_cast<int64_t>(state.options.limits.max_bytes_in_flight)),
      queue_(std::move(queue)) {}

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

void Worker::ReportShortage() {
  if (shortage_alarm_set_.exchange(true)) return;
  shortage_alarm_.Set(queue_.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &shortage_alarm_);
}

Batch& Worker::NextBatch() {
  if (members_.size() == group_.size()) members_.emplace_back();
  return members_[group_.size()].batch;
}

absl::Status Worker::Submit(Call& call, Rpc rpc, size_t request_bytes) {
  Member& member = members_[group_.size()];
  Batch& batch = member.batch;
  member.call = &call;
  member.rpc = rpc;
  member.taken_bytes = 0;
  if (!TakeFor(member, static_cast<int64_t>(batch.operations.size() * kResultOverheadBytes))) {
    member.refused = false;
    return RefuseBytes(rpc, state_.telemetry);
  }
  // Only the store knows how large a value is, and a group may ask for thousands.
  if (!batch.may_read) {
    batch.may_read = [this, &member](uint64_t bytes) {
      return TakeFor(member, static_cast<int64_t>(bytes));
    };
  }
  group_.push_back(&batch);
  group_bytes_ += request_bytes;
  return absl::OkStatus();
}

bool Worker::TakeFor(Member& member, int64_t bytes) {
  if (!budget_.TryTake(bytes, member.taken_bytes)) {
    member.refused = true;
    return false;
  }
  member.taken_bytes += bytes;
  return true;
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
    if (idle) budget_.ShareAnyChange();
    const gpr_timespec deadline =
        idle ? gpr_inf_future(GPR_CLOCK_MONOTONIC) : gpr_inf_past(GPR_CLOCK_MONOTONIC);
    void* tag = nullptr;
    bool ok = false;
    if (queue_->AsyncNext(&tag, &ok, deadline) != grpc::CompletionQueue::GOT_EVENT) return;
    Dispatch(tag, ok);
  }
}

void Worker::Dispatch(void* tag, bool ok) {
  if (tag == &drain_alarm_) {
    for (Call* call : calls_) call->OnDrain();
  } else if (tag == &shortage_alarm_) {
    const auto patience = absl::ToChronoMilliseconds(state_.options.limits.stall_timeout);
    const RequestClock::time_point too_old = RequestClock::now() - patience;
    for (Call* call : calls_) call->OnShortage(too_old);
    shortage_alarm_set_ = false;
  } else {
    static_cast<Call*>(tag)->OnCompletion(ok);
  }
}

void Worker::ExecuteGroup() {
  if (group_.empty()) return;
  state_.store.Execute(group_);
  for (size_t i = 0; i < group_.size(); ++i) {
    Member& member = members_[i];
    if (std::exchange(member.refused, false))
      RefuseBytes(member.rpc, state_.telemetry).IgnoreError();
    // The call takes the exact size of its response in place of this estimate.
    member.call->OnExecuted(member.batch);
    budget_.Add(-member.taken_bytes);
    ReleaseIfLarge(member.batch);
  }
  group_.clear();
  group_bytes_ = 0;
}

void Worker::GiveOneTurn() {
  if (turns_.empty()) return;
  Call* call = turns_.front();
  turns_.pop_front();
  call->OnTurn();
}

}  // namespace pangolin::server
