#include "server/daemon/kv/worker.h"

#include <pthread.h>

#include <chrono>
#include <limits>
#include <utility>

#include <grpc/support/time.h>

namespace pangolin::server {
namespace {

// Longer than a sound disk takes to sync, so that catching up is rare.
constexpr std::chrono::milliseconds kMaxTimeBehind{20};
// One look at the sockets may leave some unread. After a stall they can hold the cancellations of
// the calls that waited, so gRPC gets a moment to read them all.
constexpr std::chrono::milliseconds kStall{100};
constexpr int64_t kMillisToCatchUpAfterStall = 10;
constexpr size_t kMaxEarlyCompletions = 4096;
// A round stops gathering at any of these bounds, so that its first request is not kept waiting.
// A unary call has three completions.
constexpr int kMaxCompletionsPerRound = 384;
constexpr size_t kMaxGroupBytes = size_t{4} << 20;
// On a disk every write that can should share the sync. On persistent memory a commit is cheap, and
// it is better that answers leave while the next message runs.
constexpr size_t kMaxGroupOperationsOnPmem = 64;

size_t MaxGroupOperations(const Pool& pool) {
  return pool.GetStatus().durability == Durability::kMsync ? std::numeric_limits<size_t>::max()
                                                           : kMaxGroupOperationsOnPmem;
}

}  // namespace

Call::Call(Worker& worker) : worker_(worker) { worker_.calls_.insert(this); }

Call::~Call() { worker_.calls_.erase(this); }

Worker::Worker(ServerState& state, RequestStats& stats,
               std::unique_ptr<grpc::ServerCompletionQueue> queue)
    : state_(state),
      stats_(stats),
      queue_(std::move(queue)),
      max_group_operations_(MaxGroupOperations(state.store.pool())),
      group_(*this, Group::LargeReads::kPutOff) {}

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

void Worker::Run() {
  (void)pthread_setname_np(pthread_self(), "pangolin-worker");
  while (!calls_.empty()) {
    GatherCompletions();
    for (Call* call : std::exchange(for_side_, {})) side_.Run(*call);
    ExecuteGroup();
    GiveOneTurn();
  }
}

void Worker::ExecuteGroup() {
  if (group_.empty()) return;
  entered_store_.store(RoughlyNow(), std::memory_order_release);
  group_.Execute([](Call& call) { call.OnReady(absl::OkStatus()); },
                 [this](Call& call) { AskForSideTurn(call); });
  if (const auto now = RoughlyNow(); InStoreSince(now - kStall)) CatchUpIfBehind(now);
  const std::scoped_lock lock(catching_up_);
  entered_store_.store(RequestClock::time_point::max(), std::memory_order_relaxed);
}

void Worker::GatherCompletions() {
  for (int i = 0; i < kMaxCompletionsPerRound; ++i) {
    if (group_.request_bytes() >= kMaxGroupBytes || group_.operations() >= max_group_operations_) {
      return;
    }
    if (!early_.empty()) {
      const auto [tag, ok] = early_.front();
      early_.pop_front();
      Dispatch(tag, ok);
      continue;
    }
    // With a deadline in the past, gRPC still looks at the sockets once.
    const bool idle = group_.empty() && turns_.empty() && for_side_.empty() && !calls_.empty();
    if (idle) group_.budget().ShareAnyChange();
    const gpr_timespec deadline =
        idle ? gpr_inf_future(GPR_CLOCK_MONOTONIC) : gpr_inf_past(GPR_CLOCK_MONOTONIC);
    void* tag = nullptr;
    bool ok = false;
    if (queue_->AsyncNext(&tag, &ok, deadline) != grpc::CompletionQueue::GOT_EVENT) {
      caught_up_.store(RoughlyNow(), std::memory_order_relaxed);
      return;
    }
    Dispatch(tag, ok);
  }
}

// Only this queue tells that a call was cancelled.
void Worker::CatchUpIfBehind(RequestClock::time_point now) {
  if (now < caught_up_.load(std::memory_order_relaxed) + kMaxTimeBehind) return;
  const std::scoped_lock lock(catching_up_);
  if (entered_store_.load() == RequestClock::time_point::max()) return;
  const bool stalled = InStoreSince(now - kStall) && caught_up_.load() < now - kStall;
  const gpr_timespec deadline =
      stalled ? gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                             gpr_time_from_millis(kMillisToCatchUpAfterStall, GPR_TIMESPAN))
              : gpr_inf_past(GPR_CLOCK_MONOTONIC);
  void* tag = nullptr;
  bool ok = false;
  while (early_.size() < kMaxEarlyCompletions &&
         queue_->AsyncNext(&tag, &ok, deadline) == grpc::CompletionQueue::GOT_EVENT) {
    early_.emplace_back(tag, ok);
    if (tag != &drain_alarm_ && tag != &shortage_alarm_) static_cast<Tag*>(tag)->OnEarlyNotice();
  }
  caught_up_.store(RoughlyNow(), std::memory_order_relaxed);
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
    static_cast<Tag*>(tag)->OnCompletion(ok);
  }
}

void Worker::GiveOneTurn() {
  if (turns_.empty()) return;
  Call* call = turns_.front();
  turns_.pop_front();
  call->OnTurn();
}

}  // namespace pangolin::server
